// SPDX-License-Identifier: GPL-2.0

use crate::engine::pace::Pace;

#[test]
fn work_that_is_asked_for_without_end_gets_its_share_and_its_credit() {
    const WORK: u64 = 7;
    for (parts, credit) in [(10, 0), (100, 0), (20, 5000)] {
        let (pace, mut now, mut worked) = (Pace::default(), 0, 0);
        while now < 1_000_000 {
            now += pace.wait(now, credit) + WORK;
            worked += WORK;
            pace.spend(now, WORK, parts);
        }
        let share = (now / (parts + 1))..=(now + credit) / parts + 2 * WORK;
        assert!(
            share.contains(&worked),
            "{worked} of {now}, in {parts} parts"
        );
    }
}

#[test]
fn idle_time_is_not_saved_up() {
    let pace = Pace::default();
    pace.spend(1_000_000, 5, 10);
    assert_eq!(pace.wait(1_000_000, 0), 50);
    assert_eq!(pace.wait(1_000_000, 30), 20);
    assert_eq!(pace.wait(1_000_050, 0), 0);
}
