//! Orders the lines of one axis so that blocks or segments are contiguous, and groups them into a bounded number of
//! bins.

use crate::model::{Model, Profile, Segments};
use mc_numeric::control::checkpoint;
use mc_numeric::matrix::Axis;
use std::cmp::Reverse;
use std::ops::Range;

const MOST_BINS: usize = 110;
/// A band is a run of lines that are in the same blocks, or in the same segment.
const MOST_BANDS: usize = 36;
const MOST_BLOCKS: usize = 24;
/// The lines whose estimates stand for a bin.
const SAMPLES: usize = 3;

/// Some neighbouring lines that are drawn as one.
pub struct Bin {
    pub members: Vec<usize>,
    /// The number of its lines' segment, or else a bit for each drawn block that holds them, the first block highest.
    pub band: u32,
}

impl Bin {
    /// A few of its lines, the first among them.
    pub fn samples(&self) -> impl Iterator<Item = usize> + Clone {
        self.members
            .iter()
            .copied()
            .step_by(self.members.len().div_ceil(SAMPLES))
    }
}

/// The bins of one axis, in order.
pub struct Layout {
    pub bins: Vec<Bin>,
}

fn bit(drawn: usize) -> u32 {
    1 << (31 - drawn)
}

fn signature(profile: &Profile, drawn: &[usize]) -> u32 {
    checkpoint();
    drawn
        .iter()
        .enumerate()
        .filter(|(_, position)| profile.membership(**position).is_some())
        .map(|(k, _)| bit(k))
        .sum()
}

/// The place in Gray code order. Neighbours there differ in one block, so overlaps lie between their blocks.
fn gray_place(signature: u32) -> u32 {
    [16, 8, 4, 2, 1]
        .iter()
        .fold(signature, |place, shift| place ^ (place >> shift))
}

/// The positions of as many of the first blocks as can be told apart in a picture.
pub fn drawable_blocks(model: &Model) -> Vec<usize> {
    let mut drawn = model.head.by_number();
    drawn.truncate(MOST_BLOCKS);
    let bands = |axis: Axis, drawn: &[usize]| {
        model.profiles[axis]
            .iter()
            .map(|profile| signature(profile, drawn))
            .collect::<std::collections::BTreeSet<_>>()
            .len()
    };
    while Axis::BOTH.iter().any(|&axis| bands(axis, &drawn) > MOST_BANDS) {
        drawn.pop();
    }
    drawn
}

impl Layout {
    /// Within a band, lines follow their loading in its first block, or `otherwise` outside all blocks.
    pub fn by_block(profiles: &[Profile], drawn: &[usize], otherwise: &[f64]) -> Self {
        let key = |(line, profile): (usize, &Profile)| {
            let loading = drawn
                .iter()
                .find_map(|&position| profile.membership(position))
                .map(|member| member.loading);
            (
                signature(profile, drawn),
                loading.map_or(otherwise[line], f64::from),
                line,
            )
        };
        let mut lines: Vec<(u32, f64, usize)> = profiles.iter().enumerate().map(key).collect();
        lines.sort_unstable_by(|a, b| {
            Reverse(gray_place(a.0))
                .cmp(&Reverse(gray_place(b.0)))
                .then(b.1.total_cmp(&a.1))
        });
        Self::binned(&lines)
    }

    /// Within a segment the best-known typical lines come first. The last of very many segments share band 0.
    pub fn by_segment(profiles: &[Profile], segments: &Segments) -> Self {
        let last = segments.all.get(MOST_BANDS).map_or(u32::MAX, |segment| segment.number);
        let key = |(line, profile): (usize, &Profile)| {
            let (number, place) = profile.segment.as_ref().map_or((0, 0), |tag| (tag.number, tag.place));
            (if number < last { number } else { 0 }, f64::from(place), line)
        };
        let mut lines: Vec<(u32, f64, usize)> = profiles.iter().enumerate().map(key).collect();
        lines.sort_by_key(|line| (line.0.wrapping_sub(1), line.1 as u32));
        Self::binned(&lines)
    }

    /// From (band, key, line), in order.
    fn binned(lines: &[(u32, f64, usize)]) -> Self {
        let bands = lines.chunk_by(|a, b| a.0 == b.0);
        // Every band gets a few bins, so that a small block in a huge matrix still shows.
        let least = (MOST_BINS / 3 / bands.clone().count()).clamp(1, 8);
        let mut bins = Vec::new();
        for band in bands {
            let count = (band.len() * MOST_BINS / lines.len()).max(least).min(band.len());
            bins.extend((0..count).map(|bin| {
                let members = &band[bin * band.len() / count..(bin + 1) * band.len() / count];
                Bin {
                    members: members.iter().map(|member| member.2).collect(),
                    band: band[0].0,
                }
            }));
        }
        Self { bins }
    }

    /// Each band, with its run of bins.
    pub fn bands(&self) -> Vec<(u32, Range<usize>)> {
        runs(&self.bins.iter().map(|bin| bin.band).collect::<Vec<_>>()).collect()
    }

    /// The lines of a run of bins, in order.
    pub fn lines(&self, run: Range<usize>) -> impl Iterator<Item = usize> {
        self.bins[run].iter().flat_map(|bin| &bin.members).copied()
    }

    /// The runs of bins that lie in the `drawn`-th block.
    pub fn runs(&self, drawn: usize) -> Vec<Range<usize>> {
        let inside: Vec<bool> = self.bins.iter().map(|bin| bin.band & bit(drawn) != 0).collect();
        runs(&inside)
            .filter(|(inside, _)| *inside)
            .map(|(_, run)| run)
            .collect()
    }
}

/// Each run of equal items, with where it lies.
pub fn runs<T: Copy + PartialEq>(items: &[T]) -> impl Iterator<Item = (T, Range<usize>)> {
    items.chunk_by(|a, b| a == b).scan(0, |start, run| {
        *start += run.len();
        Some((run[0], *start - run.len()..*start))
    })
}
