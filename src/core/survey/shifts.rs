//! Regions whose values are all far too high, or far too low: a batch in another unit, an offset, a code for "missing".
//!
//! A background gives such a region a factor of its own. It then forecasts it well, and its neighbours badly. So these
//! are sought beside row and column medians, which cannot learn them.

use super::naming;
use super::null::Null;
use super::parameters::LEAST_EVIDENCE;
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

fn median(numbers: impl Iterator<Item = f32>) -> f32 {
    let mut numbers = Vec::from_iter(numbers);
    let middle = numbers.len() / 2;
    if numbers.is_empty() {
        0.0
    } else {
        *numbers.select_nth_unstable_by(middle, f32::total_cmp).1
    }
}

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

/// Each cell's residual from Tukey's median polish, in median deviations: those of its line of `long`, or of a typical
/// such line if they are more. Those lines are first put on one scale, since a shift may have stretched their units.
fn deviations(null: &Null, long: Axis) -> Observed {
    let over =
        |cells: Observed, spreads: &[f32]| cells.map_values(|row, col, value| value / spreads[long.orient(row, col).0]);
    let values = centred(&null.cells.map(|lines| lines.map(|_, _, cell| cell.value)), long);
    let of_values = spreads(&values[long]);
    let residuals = centred(&over(values, &of_values), long.other());
    let of_residuals = spreads(&residuals[long]);
    let typical = median(of_residuals.iter().copied());
    over(
        residuals,
        &Vec::from_iter(of_residuals.iter().map(|spread| spread.max(typical))),
    )
}

/// The cells that are far on one side, as ones among zeros.
struct Far<'a> {
    marks: Observed,
    null: &'a Null,
}

impl Far<'_> {
    /// For each line of `axis`, how many cells it has in the lines `across`, and how many of those are far.
    fn counts(&self, axis: Axis, across: &[u32]) -> Vec<(f32, f32)> {
        checkpoint();
        let mut counts = vec![(0.0, 0.0); self.marks[axis].len()];
        for (line, mark) in across
            .iter()
            .flat_map(|&other| self.marks[axis.other()].entries(other as usize))
        {
            counts[line] = (counts[line].0 + 1.0, counts[line].1 + mark);
        }
        counts
    }

    /// The lines of `axis` in which most of those cells are far.
    fn vote(&self, axis: Axis, across: &[u32]) -> Vec<u32> {
        let counts = (0..).zip(self.counts(axis, across));
        counts
            .filter(|(_, (all, far))| 2.0 * far > *all)
            .map(|line| line.0)
            .collect()
    }

    /// The region that one line's far cells lead to.
    fn region_from(&self, axis: Axis, start: u32) -> Region {
        let mut region = Pair::oriented(axis, vec![start], Vec::new());
        for side in [axis.other(), axis].into_iter().cycle().take(2 * VOTES) {
            region[side] = self.vote(side, &region[side.other()]);
        }
        region
    }

    /// Whether a region has more far cells than a search could gather by luck.
    fn is_beyond_chance(&self, region: &Region) -> bool {
        let counts = self.counts(Axis::Row, &region.cols);
        let far: f32 = region.rows.iter().map(|&row| counts[row as usize].1).sum();
        let name = |axis: Axis| naming::cost(&region[axis], self.marks[axis].len(), self.null.order == Some(axis));
        self.null.has_room_in(region)
            && NATS_PER_CELL * f64::from(far) - name(Axis::Row) - name(Axis::Col) > LEAST_EVIDENCE
    }

    /// Starts from the lines of `axis` that have the most far cells.
    fn regions(&self, axis: Axis) -> Vec<Region> {
        let lines = &self.marks[axis];
        let mut merits = lines.per_line(|line| lines.line(line).1.iter().sum::<f32>());
        let mut regions: Vec<Region> = Vec::new();
        for _ in 0..STARTS {
            let best = (0..merits.len()).max_by(|&a, &b| merits[a].total_cmp(&merits[b]));
            let Some(start) = best.filter(|&line| merits[line] > 0.0) else {
                break;
            };
            let region = self.region_from(axis, start as u32);
            merits[start] = 0.0;
            region[axis]
                .iter()
                .for_each(|&line| merits[line as usize] -= region[axis.other()].len() as f32);
            if self.is_beyond_chance(&region) && !regions.iter().any(|other| region.repeats(other, true)) {
                regions.push(region);
            }
        }
        regions
    }
}

/// Whether a region's deviations form a mode of their own in its lines of `axis`, and are not just a tail. The band
/// next to their middle half, toward zero and as wide, then holds fewer cells.
fn is_apart(deviations: &Observed, axis: Axis, region: &Region) -> bool {
    let places = region.places(axis.other(), deviations[axis].width());
    let (mut within, mut nearer) = (0, 0);
    for &line in &region[axis] {
        checkpoint();
        let cells = || deviations[axis].entries(line as usize);
        let mut own = Vec::from_iter(cells().filter_map(|(position, deviation)| places[position].map(|_| deviation)));
        own.sort_unstable_by(f32::total_cmp);
        let Some((&low, &high)) = own.get(own.len() / 4).zip(own.get(own.len() * 3 / 4)) else {
            continue;
        };
        within += cells().filter(|cell| (low..=high).contains(&cell.1)).count();
        nearer += cells().filter(|cell| (2.0 * low - high..low).contains(&cell.1)).count();
    }
    (nearer as f64) < VALLEY * within as f64
}

/// Those of a table of values.
pub fn shifted_regions(null: &Null) -> Vec<Region> {
    let long = null.cells.shape().longer_axis().other();
    let deviations = deviations(null, long);
    let on_side = |sign: f32| {
        let deviations = deviations.map_values(|_, _, deviation| sign * deviation);
        let marks = deviations.map_values(|_, _, deviation| f32::from(deviation > FAR));
        let mut regions = Far { marks, null }.regions(long);
        regions.retain(|region| is_apart(&deviations, long, region));
        regions
    };
    [1.0, -1.0].into_iter().flat_map(on_side).collect()
}
