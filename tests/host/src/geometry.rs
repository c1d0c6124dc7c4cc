// SPDX-License-Identifier: GPL-2.0

use fastrand::Rng;

use crate::engine::geometry::Geometry;
use crate::engine::PAGE_SIZE;
use crate::seeds::{for_each_seed, one_in, pick};

const BASE: usize = 0xffff_8880_1234_0000;

/// A slab, laid out as the allocator does it.
#[derive(Clone, Copy, Debug)]
pub struct Slab {
    pub stride: usize,
    pub size: usize,
    pub padding: usize,
    pub pages: usize,
}

impl Slab {
    pub fn random(rng: &mut Rng) -> Self {
        let stride = match rng.usize(..3) {
            0 => pick(rng, &[8, 16, 32, 64, 96, 192, 1024, 4096, 8192]),
            1 => 8 * rng.usize(1..64),
            _ => 8 * rng.usize(64..1600),
        };
        let slack = if one_in(rng, 2) {
            0
        } else {
            rng.usize(..stride)
        };
        Self {
            stride,
            size: stride - slack,
            padding: 8 * rng.usize(..=slack / 8),
            pages: stride.div_ceil(PAGE_SIZE).next_power_of_two() << rng.usize(..3),
        }
    }

    pub fn geometry(&self, page: usize) -> Geometry {
        Geometry::new(self.stride, self.size, self.padding, page * PAGE_SIZE).unwrap()
    }

    pub fn starts(self, base: usize) -> impl Iterator<Item = usize> {
        (0..self.pages * PAGE_SIZE / self.stride)
            .map(move |n| base + self.padding + n * self.stride)
    }
}

#[test]
fn each_byte_leads_to_its_object_and_padding_to_none() {
    for_each_seed(200, |rng| {
        let slab = Slab::random(rng);
        let mut owners = vec![None; slab.starts(BASE).count() * slab.stride];
        for start in slab.starts(BASE) {
            owners[start - BASE..][..slab.size].fill(Some(start));
        }
        for (offset, &owner) in owners.iter().enumerate() {
            let found = slab.geometry(offset / PAGE_SIZE).containing(BASE + offset);
            assert_eq!(found, owner, "{slab:?} at {offset}");
        }
    });
}

#[test]
fn the_objects_that_start_in_a_page_are_numbered_from_zero() {
    for_each_seed(1000, |rng| {
        let slab = Slab::random(rng);
        for page in 0..slab.pages {
            let (geometry, address) = (slab.geometry(page), BASE + page * PAGE_SIZE);
            assert_eq!(
                (geometry.stride(), geometry.size()),
                (slab.stride, slab.size)
            );
            let here = (slab.starts(BASE)).filter(|start| start / PAGE_SIZE == address / PAGE_SIZE);
            for (index, start) in here.enumerate() {
                assert_eq!(geometry.index(start), index, "{slab:?}");
                assert_eq!(geometry.locate(start), (Some(index), 0), "{slab:?}");
                assert_eq!(geometry.start(address, index), start, "{slab:?}");
            }
        }
    });
}

/// Hooks index the record array without a check, with whatever address was freed.
#[test]
fn no_address_has_an_index_beyond_the_array_whatever_the_word() {
    for_each_seed(2000, |rng| {
        for geometry in [
            Slab::random(rng).geometry(0),
            Geometry(rng.u64(..)),
            Geometry(rng.u64(..9)),
        ] {
            assert!(geometry.index(BASE + PAGE_SIZE - 1) < geometry.slots());
            assert!(geometry.slots() <= PAGE_SIZE / 8);
        }
    });
}

#[test]
fn the_largest_object_is_found_from_its_last_page() {
    const SIZE: usize = 4 << 20;
    let geometry = Geometry::new(SIZE, SIZE, 0, SIZE - PAGE_SIZE).unwrap();
    assert_eq!(geometry.containing(BASE + SIZE - 1), Some(BASE));
}

#[test]
fn impossible_layouts_are_refused() {
    for (stride, size, padding) in [
        (0, 0, 0),
        (4, 4, 0),
        (64, 65, 0),
        (64, 56, 16),
        (1 << 23, 1 << 23, 0),
        (1 << 20, 8, 0),
    ] {
        assert_eq!(
            Geometry::new(stride, size, padding, 0),
            None,
            "{stride} {size} {padding}"
        );
    }
}
