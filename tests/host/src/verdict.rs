// SPDX-License-Identifier: GPL-2.0

use crate::engine::record::{Note, Stamp};
use crate::engine::verdict::{Finding, History, Judge, Rules};

fn rules(min_unref_scans: u32) -> Rules {
    Rules {
        min_age_jiffies: 1250,
        min_unref_scans,
    }
}

/// Runs the scans that follow the one that first found an object white, a letter for each.
///
/// In: `w`hite as before, white and `c`hanged, white and `t`ransient, `r`eferenced, or white and
/// then `a`cquitted by the confirming pass. Out: `N`ew leak, `L`isted again, or `-`.
fn outcome(min_unref_scans: u32, scans: &str) -> String {
    let mut checksum = 0;
    let mut history = History::new(checksum);
    let scan = |letter| {
        checksum += u32::from(letter == 'c');
        if letter != 'r' {
            history.found_white(checksum, letter == 't');
        }
        if letter == 'r' || letter == 'a' {
            history.found_referenced();
        }
        match (history.confirm(rules(min_unref_scans)), history.is_leak()) {
            (true, true) => 'N',
            (false, true) => 'L',
            (false, false) => '-',
            (true, false) => panic!("a new leak is not listed"),
        }
    };
    scans.chars().map(scan).collect()
}

#[test]
fn the_first_white_scan_reports_nothing() {
    let mut history = History::new(0);
    assert_eq!(history.finding(), Finding::Changed);
    assert!(!history.confirm(rules(0)));
    assert!(!history.is_leak());
}

#[test]
fn the_second_white_scan_announces_the_leak_once() {
    assert_eq!(outcome(1, "www"), "NLL");
    assert_eq!(outcome(0, "www"), "NLL");
}

#[test]
fn an_unconfirmed_suspect_is_not_listed() {
    let mut history = History::new(7);
    history.found_white(7, false);
    assert!(history.is_suspect());
    assert!(!history.is_leak());
}

#[test]
fn an_object_is_not_reported_while_it_changes() {
    assert_eq!(outcome(1, "cccw"), "---N");
}

#[test]
fn a_transient_leak_is_spared_for_one_scan() {
    assert_eq!(outcome(1, "tw"), "-N");
}

#[test]
fn the_confirming_pass_can_acquit() {
    assert_eq!(outcome(1, "aaw"), "--N");
}

#[test]
fn confirmations_must_come_in_a_row() {
    assert_eq!(outcome(3, "wwww"), "--NL");
    for interruption in ['c', 't', 'r', 'a'] {
        assert_eq!(
            outcome(3, &format!("ww{interruption}www")),
            "-----N",
            "{interruption}"
        );
    }
}

#[test]
fn a_leak_leaves_the_report_while_in_use_and_returns_unannounced() {
    assert_eq!(outcome(1, "wrwcw"), "N-L-L");
}

#[test]
fn an_object_is_old_enough_from_the_minimum_age_on() {
    for allocated in [1000, (1 << 36) - 10] {
        let at_age = |age| {
            let started = Stamp::new(u64::wrapping_add_signed(allocated, age), 0);
            rules(1).is_old_enough(Stamp::new(allocated, u32::MAX), started)
        };
        assert_eq!([-1, 0, 1249, 1250].map(at_age), [false, false, false, true]);
    }
}

#[test]
fn a_note_keeps_what_a_history_does_whatever_an_audit_writes_beside_it() {
    crate::seeds::for_each_seed(500, |rng| {
        let rules = rules(rng.u32(1..=Note::MOST_CONFIRMATIONS));
        let mut checksum = Note::shorten(rng.u32(..));
        let mut whole = History::new(checksum);
        let mut note = Note::default().with(Judge::Scan, Some(whole)).unwrap();
        for _ in 0..60 {
            let mut noted = note.history(Judge::Scan).unwrap();
            let event = rng.u32(..40);
            checksum ^= u32::from(event == 0);
            let is_new = [&mut whole, &mut noted].map(|history| {
                match event {
                    1 => history.found_referenced(),
                    _ => history.found_white(checksum, event == 2),
                }
                history.confirm(rules)
            });
            assert_eq!(is_new[0], is_new[1]);
            assert_eq!(whole, noted);
            note = note.with(Judge::Scan, Some(noted)).unwrap();

            let audit = rng.bool().then(|| History::new(checksum));
            note = note.with(Judge::Audit, audit).unwrap();
            assert_eq!(note.history(Judge::Audit), audit);
        }
    });
}

#[test]
fn a_new_checksum_ends_the_other_judges_history() {
    for (first, second) in [(Judge::Scan, Judge::Audit), (Judge::Audit, Judge::Scan)] {
        let note = Note::default().with(first, Some(History::new(5))).unwrap();
        let note = note.with(second, Some(History::new(6))).unwrap();
        assert_eq!(note.history(first), None);
        assert_eq!(note.with(second, None), None);
    }
}
