//! Counts, for every position at once, how many of some lines have a cell there.
//!
//! A line is held as bits. Each word is added as eight counters of four bits, which are emptied before they overflow.

use crate::control::{checkpoint, zeroed};
use crate::matrix::Csr;
use crate::parallel;

const LANES: usize = 8;
/// The positions in a block. Position `p` is bit `p / LANES` of lane `p % LANES`.
const BLOCK: usize = 32 * LANES;
/// The most that four bits can count.
const LINES_AT_ONCE: usize = 15;

type Block = [u32; LANES];

/// Which cells the lines of a matrix have.
pub struct Bits {
    blocks: Vec<Block>,
    blocks_per_line: usize,
}

impl Bits {
    /// The memory that those of `lines` take.
    pub fn bytes(lines: &Csr) -> usize {
        lines.len() * lines.width().div_ceil(BLOCK) * size_of::<Block>()
    }

    /// Of the cells of `lines`, whatever their values.
    pub fn of(lines: &Csr) -> Self {
        const RUN: usize = 256;
        let blocks_per_line = lines.width().div_ceil(BLOCK).max(1);
        let mut blocks: Vec<Block> = zeroed(lines.len() * blocks_per_line);
        let runs = blocks.chunks_mut(RUN * blocks_per_line).zip((0..).step_by(RUN));
        parallel::for_each(runs, |(blocks, first)| {
            for (line, blocks) in (first..).zip(blocks.chunks_mut(blocks_per_line)) {
                for (position, _) in lines.entries(line) {
                    blocks[position / BLOCK][position % LANES] |= 1 << (position % BLOCK / LANES);
                }
            }
        });
        Self {
            blocks,
            blocks_per_line,
        }
    }

    /// Sets `counts` to those of `lines`, by position. It is padded with zeros.
    pub fn count(&self, lines: &[u32], counts: &mut Vec<u32>) {
        counts.clear();
        counts.resize(self.blocks_per_line * BLOCK, 0);
        let totals: &mut [[Block; 32]] = bytemuck::cast_slice_mut(counts);
        for lines in lines.chunks(LINES_AT_ONCE) {
            checkpoint();
            super::dispatch(AddLines {
                bits: self,
                lines,
                totals,
            });
        }
    }
}

struct AddLines<'a> {
    bits: &'a Bits,
    lines: &'a [u32],
    /// By block, and then by bit.
    totals: &'a mut [[Block; 32]],
}

impl pulp::WithSimd for AddLines<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) {
        let Bits {
            blocks,
            blocks_per_line,
        } = self.bits;
        for (block, totals) in self.totals.iter_mut().enumerate() {
            let mut counters = [[0; LANES]; 4];
            for &line in self.lines {
                let words = &blocks[line as usize * blocks_per_line + block];
                for (bit, counters) in counters.iter_mut().enumerate() {
                    *counters = std::array::from_fn(|lane| counters[lane] + (words[lane] >> bit & 0x1111_1111));
                }
            }
            for totals in totals.as_chunks_mut::<4>().0 {
                for (totals, counters) in totals.iter_mut().zip(&mut counters) {
                    *totals = std::array::from_fn(|lane| totals[lane] + (counters[lane] & 15));
                    *counters = std::array::from_fn(|lane| counters[lane] >> 4);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::sparse;

    #[test]
    fn the_counts_are_the_plain_ones() {
        for (width, share) in [(1, 0.5), (256, 1.0), (700, 0.3)] {
            let lines = sparse(300, width, share, 1, |_, _| 0.0).map(|_, _, _| 0.0f32);
            let some: Vec<u32> = (0..300).step_by(7).collect();
            let mut counts = vec![9];
            Bits::of(&lines).count(&some, &mut counts);
            for (position, &count) in counts.iter().enumerate() {
                let having = some.iter().filter_map(|&line| lines.get(line as usize, position));
                assert_eq!(count as usize, having.count());
            }
            assert!(counts.len() >= width);
        }
    }
}
