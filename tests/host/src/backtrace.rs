// SPDX-License-Identifier: GPL-2.0

use crate::engine::backtrace::{Backtrace, Ip, MAX_DEPTH};
use crate::seeds::for_each_seed;

#[test]
fn any_address_of_kernel_or_module_code_fits_in_an_ip() {
    for address in [0xffff_ffff_8000_0000, 0xffff_ffff_c012_3457, usize::MAX] {
        assert_eq!(Ip::new(address).address(), address);
    }
}

#[test]
fn frames_end_at_the_first_zero() {
    let mut backtrace = Backtrace::default();
    backtrace.frames[..4].copy_from_slice(&[Ip(7), Ip(8), Ip(0), Ip(9)]);
    assert!(backtrace.frames().eq([Ip(7), Ip(8)]));
}

#[test]
fn the_owner_is_an_address_but_no_frame() {
    let mut backtrace = Backtrace::of_site(Ip(7));
    assert_eq!(backtrace.owner(), None);
    assert!(backtrace.addresses().eq([Ip(7)]));
    backtrace.owner = Ip(9);
    assert!(backtrace.frames().eq([Ip(7)]));
    assert!(backtrace.addresses().eq([Ip(7), Ip(9)]));
}

#[test]
fn a_backtrace_survives_being_a_key() {
    for_each_seed(100, |rng| {
        let mut backtrace = Backtrace::default();
        for frame in &mut backtrace.frames[..rng.usize(..=MAX_DEPTH)] {
            *frame = Ip(rng.u32(1..));
        }
        backtrace.owner = Ip(rng.u32(..));
        assert_eq!(Backtrace::from_words(backtrace.to_words()), backtrace);
    });
}

#[test]
fn a_backtrace_that_is_cut_short_keeps_one_outer_frame_that_matters_out_of_sight() {
    let of_depth = |depth: u32| Backtrace {
        frames: std::array::from_fn(|index| {
            Ip(if index as u32 >= depth {
                0
            } else {
                index as u32 + 1
            })
        }),
        ..Backtrace::default()
    };
    assert_eq!(of_depth(6).cut_short(|_| true), None);
    assert_eq!(of_depth(16).cut_short(|ip| ip.0 == 2), Some(of_depth(6)));
    let short = of_depth(16).cut_short(|ip| ip.0 >= 11).unwrap();
    assert!(short.shown_frames().eq(of_depth(6).frames()));
    assert_eq!(short.frames().last(), Some(Ip(11)));
}
