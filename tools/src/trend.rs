// SPDX-License-Identifier: GPL-2.0

//! Tells memory that keeps rising from memory that is only busy, or that levels off.

/// Fewer cannot show a trend in each quarter.
pub const MIN_SAMPLES: u32 = 8;

/// The rate in bytes a second, if the series keeps rising. `times` are in seconds.
///
/// A leak raises the floor under whatever comes and goes, and still does so at the end.
pub fn growth_rate(times: &[f64], bytes: &[u64]) -> Option<f64> {
    let count = bytes.len();
    if count < MIN_SAMPLES as usize {
        return None;
    }
    let floors = [0, 1, 2, 3].map(|quarter| {
        bytes[quarter * count / 4..(quarter + 1) * count / 4]
            .iter()
            .min()
            .copied()
            .unwrap_or(0)
    });
    if !floors.is_sorted_by(|earlier, later| earlier < later) {
        return None;
    }
    // The last rise must be at least half of the average one.
    let slowing = (floors[3] - floors[2]) * 6 < floors[3] - floors[0];
    let tail = &bytes[count - (count / 4 + 1)..];
    if slowing || tail.iter().all(|value| *value <= tail[0]) {
        return None;
    }

    let pairs = (0..count).flat_map(|later| (0..later).map(move |earlier| (earlier, later)));
    let mut slopes: Vec<_> = pairs
        .map(|(a, b)| (bytes[b] as f64 - bytes[a] as f64) / (times[b] - times[a]))
        .collect();
    let rising = slopes.iter().filter(|slope| **slope > 0.0).count();
    let falling = slopes.iter().filter(|slope| **slope < 0.0).count();
    // The median slope (Theil and Sen's) is not moved by a burst.
    let middle = slopes.len() / 2;
    let rate = *slopes.select_nth_unstable_by(middle, f64::total_cmp).1;
    (rising >= 6 * falling && rate > 0.0).then_some(rate)
}

#[cfg(test)]
mod tests {
    use super::growth_rate;

    fn rate(mut series: impl FnMut(u64) -> u64) -> Option<f64> {
        let times: Vec<_> = (0..13).map(f64::from).collect();
        growth_rate(&times, &(0..13).map(&mut series).collect::<Vec<_>>())
    }

    #[test]
    fn steady_growth_has_its_rate_despite_a_burst() {
        assert_eq!(rate(|t| 100 * t), Some(100.0));
        assert_eq!(
            rate(|t| 100 * t + if t == 5 { 1 << 20 } else { 0 }),
            Some(100.0)
        );
    }

    #[test]
    fn growth_in_steps_counts() {
        assert!(rate(|t| t / 3 * 4096).is_some());
    }

    #[test]
    fn what_levels_off_does_not_count() {
        for knee in 0..=9 {
            assert_eq!(rate(|t| 1000 * t.min(knee)), None, "level from {knee}");
        }
        assert_eq!(rate(|t| 1_000_000 - (1_000_000 >> (t / 2))), None);
        assert_eq!(rate(|t| t % 5 * 1000), None);
    }

    #[test]
    fn noise_is_rarely_growth_and_rarely_hides_it() {
        let mut rng = fastrand::Rng::with_seed(1);
        let alarms = (0..10_000)
            .filter(|_| rate(|_| rng.u64(..10_000)).is_some())
            .count();
        assert!(alarms <= 5, "{alarms}");
        let found = (0..1000)
            .filter(|_| rate(|t| 1000 * t + rng.u64(..2000)).is_some())
            .count();
        assert!(found >= 950, "{found}");
    }
}
