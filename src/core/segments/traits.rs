//! The ids on the other axis that most set each segment apart.

use crate::model::{Model, Trait};
use crate::schema::Dataset;
use mc_numeric::control::checkpoint;
use mc_numeric::matrix::{Axis, Csr};
use mc_numeric::parallel;

/// How many are kept for each segment.
pub const MOST_TRAITS: usize = 50;
/// A difference is shrunk as if by this many cells, and a variance pulled toward the usual one as if by as many.
const SHRINKAGE: f64 = 5.0;

/// Of one line's cells, in one segment or in all.
#[derive(Clone, Copy, Default)]
struct Sums {
    cells: f64,
    /// Of the values in the user's units, each over the line's count of cells.
    shares: f64,
    /// Of the values in standard units, less the member's own level if they are ratings.
    deviations: f64,
    squares: f64,
}

impl Sums {
    fn add(&mut self, share: f64, deviation: f64) {
        self.cells += 1.0;
        self.shares += share;
        self.deviations += deviation;
        self.squares += deviation * deviation;
    }
}

/// The size of a two-sample test statistic for values, with the means inside and outside.
fn of_values(inside: Sums, all: Sums) -> Option<[f64; 3]> {
    let others = Some(all.cells - inside.cells).filter(|&others| others > 0.0 && inside.cells > 0.0)?;
    let gap = inside.deviations / inside.cells - (all.deviations - inside.deviations) / others;
    let variance = (all.squares - all.deviations.powi(2) / all.cells + SHRINKAGE).max(1.0) / (all.cells + SHRINKAGE);
    let evidence = inside.cells * others / all.cells;
    let statistic = gap.abs() * (evidence / variance).sqrt() * evidence / (evidence + SHRINKAGE);
    Some([
        statistic,
        inside.shares * (all.cells / inside.cells),
        (all.shares - inside.shares) * (all.cells / others),
    ])
}

/// The same for events, whose means are the shares of the members that have them.
fn of_events(inside: Sums, all: Sums, size: f64, members: f64) -> Option<[f64; 3]> {
    let others = Some(members - size).filter(|&others| others > 0.0 && all.cells > 0.0)?;
    let shares = [inside.cells / size, (all.cells - inside.cells) / others];
    let variance = (all.cells + SHRINKAGE) / members * (1.0 / size + 1.0 / others);
    Some([(shares[0] - shares[1]).abs() / variance.sqrt(), shares[0], shares[1]])
}

/// The traits of the segments of `axis`: by segment, and the strongest first.
pub fn traits(model: &Model, data: &Dataset, axis: Axis) -> Vec<Trait> {
    let Some(segments) = model.head.segments[axis]
        .as_ref()
        .filter(|segments| segments.all.len() > 1)
    else {
        return Vec::new();
    };
    let members = &model.profiles[axis];
    let position = |number: u32| {
        segments
            .all
            .binary_search_by_key(&number, |segment| segment.number)
            .ok()
    };
    let positions: Vec<usize> = members
        .iter()
        .map(|member| {
            member
                .segment
                .as_ref()
                .and_then(|tag| position(tag.number))
                .unwrap_or(0)
        })
        .collect();
    let level = |member| {
        let (row, col) = axis.orient(Some(member), None);
        if model.head.schema.ratings.value {
            model.head.uncorrected(row, col).mean
        } else {
            0.0
        }
    };
    let levels: Vec<f64> = members.iter().map(level).collect();
    let lines: &Csr<f64> = &data.cells.along(axis.other());
    let keep_strongest = |found: &mut Vec<(f64, Trait)>| {
        found.sort_by(|a, b| a.1.segment.cmp(&b.1.segment).then(b.0.total_cmp(&a.0)));
        *found = found
            .chunk_by(|a, b| a.1.segment == b.1.segment)
            .flat_map(|own| own.iter().take(MOST_TRAITS).copied())
            .collect();
    };
    let of_chunk = |chunk: std::ops::Range<usize>| {
        let mut found = Vec::new();
        for line in chunk {
            checkpoint();
            let mut sums = vec![Sums::default(); segments.all.len()];
            let mut all = Sums::default();
            for (member, value) in lines.entries(line) {
                let (row, col) = axis.orient(members.get(member), model.profiles[axis.other()].get(line));
                let deviation = (model.head.transform(row, col).standardise(value) - levels[member]).clamp(-10.0, 10.0);
                [&mut sums[positions[member]], &mut all]
                    .into_iter()
                    .for_each(|sums| sums.add(value / lines.count(line) as f64, deviation));
            }
            for (segment, &own) in segments.all.iter().zip(&sums) {
                let test = if model.head.is_events() {
                    of_events(own, all, segment.size as f64, members.len() as f64)
                } else {
                    of_values(own, all)
                };
                let finite = |mean: f64| mean.clamp(f64::MIN, f64::MAX);
                found.extend(test.map(|[statistic, inside, outside]| {
                    (
                        statistic,
                        Trait {
                            segment: segment.number,
                            line: line as u32,
                            inside: finite(inside),
                            outside: finite(outside),
                            cells: own.cells as u32,
                        },
                    )
                }));
            }
        }
        keep_strongest(&mut found);
        found
    };
    let mut found: Vec<(f64, Trait)> = parallel::concatenated(parallel::map(lines.chunks(4096), of_chunk));
    keep_strongest(&mut found);
    found.into_iter().map(|(_, found)| found).collect()
}
