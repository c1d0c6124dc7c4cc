// SPDX-License-Identifier: GPL-2.0

use crate::engine::command::Fault;
use crate::engine::record::Stamp;
use crate::engine::request::{Filter, Request};

fn parse(text: &str) -> Result<Request<'_>, Fault> {
    Request::parse(text.as_bytes())
}

fn filter(words: &str) -> Filter {
    match parse(&format!("objects {words}")) {
        Ok(Request::Objects(filter)) => filter,
        other => panic!("{words}: {other:?}"),
    }
}

#[test]
fn each_request_parses_whatever_the_white_space() {
    for (text, request) in [
        ("leaks", Request::Leaks),
        ("mark", Request::Mark),
        ("canary", Request::Canary),
        ("plug", Request::Plug),
        ("older", Request::Older),
        ("pages since=7", Request::Pages(filter("since=7"))),
        ("check since=7", Request::Check(filter("since=7"))),
        ("audit", Request::Audit(Filter::default())),
        ("usage min_size=8", Request::Usage(filter("min_size=8"))),
        ("objects", Request::Objects(Filter::default())),
        (
            "why 0xffff888000001000",
            Request::Why(0xffff_8880_0000_1000),
        ),
        (
            "samples 3 min_size=8",
            Request::Samples(3, filter("min_size=8")),
        ),
        ("module snd-dummy", Request::Module(b"snd-dummy")),
    ] {
        assert_eq!(parse(text), Ok(request));
        assert_eq!(
            parse(&format!(" {}\n", text.replace(' ', " \t"))),
            Ok(request)
        );
    }
}

#[test]
fn holders_takes_several_addresses() {
    let Ok(Request::Holders(subjects)) = parse("holders 0x10 7\n") else {
        panic!("refused");
    };
    assert_eq!(subjects.addresses(), [0x10, 7]);
}

#[test]
fn filters_combine_in_any_order() {
    let expected = Filter {
        min_age_ms: 1,
        min_size: 2,
        max_size: Some(0x30),
        since: Some(Stamp(u64::MAX)),
    };
    assert_eq!(
        filter("since=18446744073709551615 max_size=0x30 min_age_ms=1 min_size=2"),
        expected
    );
}

#[test]
fn a_bad_request_is_refused_with_its_cause() {
    for (text, fault) in [
        ("", Fault::Unknown),
        ("leaksx", Fault::Unknown),
        ("leaks now", Fault::Unknown),
        ("module", Fault::Unknown),
        ("module a b", Fault::Unknown),
        ("why 1 2", Fault::Unknown),
        ("usage size=1", Fault::Unknown),
        ("holders 1 2 3 4 5 6 7 8 9 10 11 12 13", Fault::Unknown),
        ("holders", Fault::NotANumber),
        ("holders 1 x", Fault::NotANumber),
        ("samples min_size=8", Fault::NotANumber),
        ("why", Fault::NotANumber),
        ("usage min_size", Fault::NotANumber),
        ("usage min_size=1=2", Fault::NotANumber),
        ("audit since=18446744073709551616", Fault::TooLarge),
    ] {
        assert_eq!(parse(text), Err(fault), "{text:?}");
    }
}

#[test]
fn no_filter_admits_everything() {
    assert!(filter("").admits(0, Stamp(0), 0));
    assert!(filter("").admits(usize::MAX, Stamp(u64::MAX), u64::MAX));
}

#[test]
fn bounds_on_size_and_age_are_inclusive() {
    let by_size = |size| filter("min_size=8 max_size=16").admits(size, Stamp(0), 0);
    assert_eq!([7, 8, 16, 17].map(by_size), [false, true, true, false]);
    let by_age = |age| filter("min_age_ms=50").admits(8, Stamp(0), age);
    assert_eq!([49, 50].map(by_age), [false, true]);
}

#[test]
fn since_divides_the_jiffy_of_its_mark() {
    let since = filter(&format!("since={}", Stamp::new(100, 1600).0));
    let admits = |(jiffies, cycles)| since.admits(8, Stamp::new(jiffies, cycles), 0);
    let stamps = [(99, 3200), (100, 800), (100, 1600), (101, 0)];
    assert_eq!(stamps.map(admits), [false, false, true, true]);
}
