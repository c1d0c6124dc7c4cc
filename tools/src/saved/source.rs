// SPDX-License-Identifier: GPL-2.0

//! Tells apart the machines or tasks whose lines are mixed in one log.

/// The names in a prefix: `vm1` in `vm1 |`, or `Dec`, `host2` and `kernel` in syslog's.
pub struct Source(Vec<String>);

/// Times and counters change from line to line, so a name begins with a letter.
fn names(text: &str) -> impl Iterator<Item = &str> {
    text.split(' ').filter_map(|word| {
        let mut runs = (word.trim_start_matches('['))
            .split(|c: char| !c.is_ascii_alphanumeric() && !"_.-/".contains(c));
        let name = runs
            .next()
            .filter(|it| it.starts_with(char::is_alphabetic))?;
        // grep puts `file-12-` or `file-` before the lines around a match.
        let Some(name) = name.strip_suffix('-') else {
            return Some(name);
        };
        let stem = name.trim_end_matches(|c: char| c.is_ascii_digit());
        Some(stem.strip_suffix('-').unwrap_or(name))
    })
}

impl Source {
    pub fn of(prefix: &str) -> Self {
        Self(names(prefix).map(Into::into).collect())
    }

    /// Whether the line begins with these names.
    pub fn wrote(&self, line: &str) -> bool {
        names(line).take(self.0.len()).eq(&self.0)
    }

    /// Whether `prefix` has the same form.
    pub fn is_alike(&self, prefix: &str) -> bool {
        names(prefix).count() == self.0.len()
    }

    /// Whether `prefix` has the same form, with other names.
    pub fn differs_from(&self, prefix: &str) -> bool {
        !self.wrote(prefix) && self.is_alike(prefix)
    }
}
