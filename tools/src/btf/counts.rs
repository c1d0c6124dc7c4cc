// SPDX-License-Identifier: GPL-2.0

//! Which struct an object is, and where a struct keeps its reference count.

use super::{Composite, Field, Types, bare};
use btf_rs::{Btf, Type};
use serde::Serialize;

/// Members of members, and so on.
const MOST_NESTING: usize = 8;

/// How sure it is that a member counts references. The surest is the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Evidence {
    /// Its type is for nothing else.
    Type,
    /// It is an integer with a telling name.
    Name,
    /// It is an integer.
    None,
}

/// A member that may be a reference count.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Count {
    /// Such as `dev.kobj.kref`.
    pub member: String,
    pub offset: u64,
    /// How many references there are when it is zero.
    #[serde(skip)]
    pub bias: i64,
    #[serde(skip)]
    pub evidence: Evidence,
}

/// The names of counts, the usual ones for an object's own life first.
const NAMES: [&str; 10] = [
    "refcount",
    "refcnt",
    "ref_count",
    "kref",
    "refs",
    "ref",
    "usage",
    "count",
    "users",
    "use",
];

/// The place in [`NAMES`] of a member such as `count` or `i_count`.
fn usualness(member: &str) -> Option<usize> {
    let name = member.rsplit('.').next()?;
    let is_it = |known: &&str| {
        (name.strip_suffix(known)).is_some_and(|stem| stem.is_empty() || stem.ends_with('_'))
    };
    NAMES.iter().position(is_it)
}

impl Field<'_> {
    /// The name of its typedef, or else of its struct.
    fn type_name(&self) -> String {
        let named = self.declared.as_btf_type();
        (named.and_then(|named| self.btf.resolve_name(named).ok())).unwrap_or_default()
    }

    /// What says that it is a count, and its bias, if it is an integer of at least 32 bits.
    fn as_count(&self, holder: &str) -> Option<(Evidence, i64)> {
        let by_name = |is_telling| match is_telling {
            true => Some((Evidence::Name, 0)),
            false => Some((Evidence::None, 0)),
        };
        match (self.type_name().as_str(), bare(self.btf, &self.declared)?) {
            ("refcount_t" | "kref", _) => Some((Evidence::Type, 0)),
            ("rcuref_t" | "file_ref_t", _) => Some((Evidence::Type, 1)),
            ("atomic_t" | "atomic_long_t" | "atomic64_t", _) => {
                by_name(usualness(&self.name).is_some())
            }
            _ if holder == "lockref" && self.name == "count" => Some((Evidence::Type, 0)),
            // A plain `count` is mostly of something else.
            (_, Type::Int(int)) if matches!(int.size(), 4 | 8) => {
                by_name(usualness(&self.name).is_some_and(|place| NAMES[place].contains("ref")))
            }
            _ => None,
        }
    }
}

impl Composite<'_> {
    /// Every member that could be watched, the likeliest counts first.
    pub fn integers(&self) -> Vec<Count> {
        let mut found = Vec::new();
        self.gather(&self.name(), "", 0, MOST_NESTING, &mut found);
        found.retain(|count| count.offset % 4 == 0);
        found.sort_by_cached_key(|count| {
            let nesting = count.member.matches('.').count();
            let usualness = usualness(&count.member).unwrap_or(NAMES.len());
            (count.evidence, nesting, usualness)
        });
        found
    }

    /// Its reference counts, the likeliest first, and one for each place.
    pub fn counts(&self) -> Vec<Count> {
        let mut counts: Vec<Count> = Vec::new();
        for count in self.integers() {
            let is_new = counts.iter().all(|other| other.offset != count.offset);
            if count.evidence != Evidence::None && is_new {
                counts.push(count);
            }
        }
        counts
    }

    /// `holder` is the name of the nearest struct that has one.
    fn gather(&self, holder: &str, path: &str, base: u64, nesting: usize, found: &mut Vec<Count>) {
        for field in self.fields() {
            let offset = base + field.offset;
            let member = match (path, field.name.as_str()) {
                ("", name) | (name, "") => name.to_owned(),
                (path, name) => format!("{path}.{name}"),
            };
            if let Some((evidence, bias)) = field.as_count(holder) {
                found.push(Count {
                    member,
                    offset,
                    bias,
                    evidence,
                });
            } else if let Some(inner) = field.composite().filter(|_| nesting > 0) {
                let name = inner.name();
                let holder = if name.is_empty() { holder } else { &name };
                inner.gather(holder, &member, offset, nesting - 1, found);
            }
        }
    }

    /// The offset of a member of any type, such as `head` or `dev.parent`.
    pub fn offset_of(&self, path: &str) -> Option<u64> {
        self.offset_within(path, MOST_NESTING)
    }

    fn offset_within(&self, path: &str, nesting: usize) -> Option<u64> {
        let (first, rest) = path
            .split_once('.')
            .map_or((path, None), |(first, rest)| (first, Some(rest)));
        self.fields().find_map(|field| {
            let within = |path| {
                field
                    .composite()?
                    .offset_within(path, nesting.checked_sub(1)?)
            };
            let offset = match field.name.as_str() {
                "" => within(path),
                name if name == first => rest.map_or(Some(0), within),
                _ => None,
            };
            Some(field.offset + offset?)
        })
    }

    /// Whether an object that takes up so many bytes is likely to be this and little else.
    pub fn fills(&self, bytes: u64) -> bool {
        self.size() <= bytes && bytes < 2 * self.size()
    }

    /// Whether it ends in an array of any length.
    pub fn is_open_ended(&self) -> bool {
        let last = (self.fields().last()).and_then(|field| bare(self.btf, &field.declared));
        matches!(last, Some(Type::Array(array)) if array.len() == 0)
    }
}

/// The names that the struct in a cache may have.
fn names_for_cache(cache: &str) -> Vec<String> {
    const IRREGULAR: [(&str, &str); 5] = [
        ("filp", "file"),
        ("mnt", "mount"),
        ("net_namespace", "net"),
        ("skbuff_head", "sk_buff"),
        ("ip_dst", "rtable"),
    ];
    let name = cache.to_ascii_lowercase().replace('-', "_");
    let stem = match name.rsplit_once('_') {
        Some((stem, "cache" | "cachep" | "jar" | "pool" | "slab")) => stem,
        Some((stem, number)) if number.parse::<u32>().is_ok() => stem,
        _ => &name,
    };
    let irregular = IRREGULAR.iter().filter(|pair| pair.0 == stem);
    let protocol = stem.trim_end_matches("_stream").replace("v6", "6");
    (irregular.map(|pair| pair.1.to_owned()))
        .chain([name.clone(), stem.to_owned()])
        .chain([format!("{stem}_struct"), format!("{protocol}_sock")])
        .collect()
}

impl Types {
    /// The structs that a slab cache may be named after.
    pub fn named_like_cache(&self, cache: &str) -> impl Iterator<Item = Composite<'_>> {
        (names_for_cache(cache).into_iter()).filter_map(|name| self.composite(&name))
    }

    /// The structs that have a count, and would fill an object of so many bytes.
    pub fn counted_that_fill(&self, bytes: u64) -> Vec<Composite<'_>> {
        // A module's types are numbered on from the kernel's.
        let from = |btf, first| {
            (first..).map_while(move |id| Some((btf, Btf::resolve_type_by_id(btf, id).ok()?)))
        };
        let after_kernel = 1 + from(&self.kernel, 1).count() as u32;
        let of_modules = (self.modules().iter()).flat_map(|btf| from(btf, after_kernel));
        (from(&self.kernel, 1).chain(of_modules))
            .filter_map(|(btf, found)| match found {
                Type::Struct(_) => Composite::of(btf, &found),
                _ => None,
            })
            .filter(|found| found.fills(bytes) && !found.name().is_empty())
            .filter(|found| !found.counts().is_empty())
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::{names_for_cache, usualness};

    #[test]
    fn caches_lead_to_their_structs() {
        for (cache, name) in [
            ("pid_2", "pid"),
            ("cred_jar", "cred"),
            ("files_cache", "files_struct"),
            ("filp", "file"),
            ("TCPv6", "tcp6_sock"),
            ("UNIX-STREAM", "unix_sock"),
        ] {
            assert!(names_for_cache(cache).contains(&name.into()), "{cache}");
        }
    }

    #[test]
    fn counts_are_known_by_whole_words() {
        assert!(usualness("usage") < usualness("rcu_users"));
        assert!(usualness("inode.i_count").is_some());
        assert_eq!(usualness("i_writecount"), None);
        assert_eq!(usualness("pref"), None);
    }
}
