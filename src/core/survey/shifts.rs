//! Regions whose values are all far too high, or far too low: a batch in another unit, an offset, a code for "missing".
//!
//! A background gives such a region a factor of its own. It then forecasts it well, and its neighbours badly. So these
//! are sought beside medians, which cannot learn them.

use super::naming;
use super::null::Null;
use super::parameters::LEAST_EVIDENCE;
use crate::scale::median;
use mc_numeric::control::checkpoint;
use mc_numeric::matrix::{Axis, Csr, Observed, Pair, Region};

/// A cell is *far* from this many median deviations: 3.4 standard ones, for normal noise.
const FAR: f32 = 5.0;
/// A smaller number is only rounding.
const LEAST_SIZE: f32 = 1e-5;
/// Each far cell of a region counts for this many nats, as if one cell in twenty were far by chance.
const NATS_PER_CELL: f64 = 3.0;
/// Beside the middle half of a normal mode, a band as wide holds 0.46 times as many cells. In a tail it holds more than 1.
const VALLEY: f64 = 0.75;
/// The lines that are tried for each sign, and the votes on each axis that follow.
const STARTS: usize = 16;
const VOTES: usize = 3;

/// Takes from each cell the median of its line of `axis`.
fn centred(cells: &Observed, axis: Axis) -> Observed {
    let medians = cells[axis].per_line(|line| median(cells[axis].line(line).1.iter().copied()));
    cells.map_values(|row, col, value| value - medians[axis.orient(row, col).0])
}

/// The median deviation of each line. The cells at its median say nothing of that.
fn spreads(lines: &Csr) -> Vec<f32> {
    let sizes = |line: usize| lines.line(line).1.iter().map(|value| value.abs());
    lines.per_line(|line| median(sizes(line).filter(|&size| size > LEAST_SIZE)).max(LEAST_SIZE))
}

/// Divides each cell by the spread of its line of `axis`.
fn scaled(cells: &Observed, axis: Axis, spreads: &[f32]) -> Observed {
    cells.map_values(|row, col, value| value / spreads[axis.orient(row, col).0])
}

/// How many median deviations each cell lies from the median of its line of `long`.
fn in_own_line(null: &Null, long: Axis) -> Observed {
    let values = centred(&null.cells.map(|lines| lines.map(|_, _, cell| cell.value)), long);
    scaled(&values, long, &spreads(&values[long]))
}

/// What is left of those `deviations` beside the other lines, as in Tukey's median polish. It is in median deviations of
/// its own line, or of a typical one if they are more.
fn beside_other_lines(deviations: Observed, long: Axis) -> Observed {
    let residuals = centred(&deviations, long.other());
    drop(deviations);
    let spreads = spreads(&residuals[long]);
    let typical = median(spreads.iter().copied());
    scaled(
        &residuals,
        long,
        &Vec::from_iter(spreads.iter().map(|spread| spread.max(typical))),
    )
}

/// A search on one side of the medians.
struct Side<'a> {
    /// Positive on that side.
    deviations: Observed,
    /// The axis whose lines are the longer.
    long: Axis,
    null: &'a Null,
}

impl Side<'_> {
    /// The lines of `axis` that exceed `least` in most of their cells in the lines `across`.
    fn vote(&self, axis: Axis, across: &[u32], least: f32) -> Vec<u32> {
        checkpoint();
        let mut margins = vec![0i32; self.deviations[axis].len()];
        for &other in across {
            for (line, deviation) in self.deviations[axis.other()].entries(other as usize) {
                margins[line] += if deviation > least { 1 } else { -1 };
            }
        }
        (0..)
            .zip(margins)
            .filter(|line| line.1 > 0)
            .map(|line| line.0)
            .collect()
    }

    /// What a region becomes when its two axes vote in turn.
    fn settled(&self, mut region: Region, least: f32) -> Region {
        for axis in [self.long.other(), self.long].into_iter().cycle().take(2 * VOTES) {
            region[axis] = self.vote(axis, &region[axis.other()], least);
        }
        region
    }

    /// A region's deviations, for each of its long lines.
    fn inside(&self, region: &Region) -> Vec<Vec<f32>> {
        let lines = &self.deviations[self.long];
        let places = region.places(self.long.other(), lines.width());
        let of_line = |&line: &u32| {
            let cells = lines.entries(line as usize);
            cells
                .filter_map(|(position, deviation)| places[position].map(|_| deviation))
                .collect()
        };
        region[self.long].iter().map(of_line).collect()
    }

    /// The region that one long line's far cells lead to. In the end, a line belongs if it is shifted by half as much.
    fn region_from(&self, start: u32) -> Region {
        let core = self.settled(Pair::oriented(self.long, vec![start], Vec::new()), FAR);
        let shift = median(self.inside(&core).into_iter().flatten());
        self.settled(core, shift / 2.0)
    }

    /// Whether a region has more far cells than a search could gather by luck.
    fn is_beyond_chance(&self, region: &Region) -> bool {
        let far = self
            .inside(region)
            .into_iter()
            .flatten()
            .filter(|&deviation| deviation > FAR);
        let name = |axis: Axis| {
            naming::cost(
                &region[axis],
                self.deviations[axis].len(),
                self.null.order == Some(axis),
            )
        };
        NATS_PER_CELL * far.count() as f64 - name(Axis::Row) - name(Axis::Col) > LEAST_EVIDENCE
    }

    /// Whether a region's deviations form a mode of their own in its long lines, and are not just a tail. The band next
    /// to their middle half, toward zero and as wide, then holds fewer cells.
    fn is_apart(&self, region: &Region) -> bool {
        let (mut within, mut nearer) = (0, 0);
        for (&line, mut own) in region[self.long].iter().zip(self.inside(region)) {
            checkpoint();
            own.sort_unstable_by(f32::total_cmp);
            let Some((&low, &high)) = own.get(own.len() / 4).zip(own.get(own.len() * 3 / 4)) else {
                continue;
            };
            let all = || self.deviations[self.long].line(line as usize).1.iter();
            within += all().filter(|deviation| (low..=high).contains(deviation)).count();
            nearer += all()
                .filter(|deviation| (2.0 * low - high..low).contains(deviation))
                .count();
        }
        (nearer as f64) < VALLEY * within as f64
    }

    /// Starts from the long lines that have the most far cells outside the regions so far.
    fn add_regions(&self, regions: &mut Vec<Region>) {
        let lines = &self.deviations[self.long];
        let mut merits = lines.per_line(|line| lines.line(line).1.iter().filter(|&&deviation| deviation > FAR).count());
        for _ in 0..STARTS {
            let Some(start) = (0..merits.len())
                .filter(|&line| merits[line] > 0)
                .max_by_key(|&line| merits[line])
            else {
                break;
            };
            let region = self.region_from(start as u32);
            merits[start] = 0;
            for &line in &region[self.long] {
                merits[line as usize] = merits[line as usize].saturating_sub(region[self.long.other()].len());
            }
            let is_new = self.null.has_room_in(&region) && !regions.iter().any(|other| region.repeats(other, true));
            if is_new && self.is_beyond_chance(&region) && self.is_apart(&region) {
                regions.push(region);
            }
        }
    }
}

/// Those of a table of values. The other lines show a slight shift, but none that half of them share.
pub fn shifted_regions(null: &Null) -> Vec<Region> {
    let long = null.cells.shape().longer_axis().other();
    let mut regions = Vec::new();
    let mut search = |signed: &Observed| {
        for sign in [1.0, -1.0] {
            let deviations = signed.map_values(|_, _, deviation| sign * deviation);
            Side { deviations, long, null }.add_regions(&mut regions);
        }
    };
    let deviations = in_own_line(null, long);
    search(&deviations);
    search(&beside_other_lines(deviations, long));
    regions
}
