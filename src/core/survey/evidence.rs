//! A block's evidence, in nats: how much likelier its cells are under its own model than under the null, less the cost
//! of naming its members.
//!
//! ```text
//! values    Σ_cells ln(own density / null's density)  −  the cost of its lines' vectors
//! presence  Σ_cells ln(1 + ρ / ((1 − ρ) · chance))  +  rows · columns · ln(1 − ρ)
//! naming    ln C(all rows, its rows)  +  ln C(all columns, its columns)
//! ```
//!
//! A dense block has filled a share `ρ` of its cells, on top of those that were there by chance. Its values may
//! instead count by their [`quietness`], if that is more. In a symmetric table, a cell and its mirror count once.

use super::block_model::BlockModel;
use super::likelihood::LARGEST_ERROR;
use super::naming;
use super::null::{Cell, Inside, Null};
use super::parameters::*;
use mc_numeric::linalg::LowRank;
use mc_numeric::matrix::{Axis, Pair, Region};

/// The parts of a block's evidence.
#[derive(Debug, Clone, Copy, Default)]
pub struct Evidence {
    values: f64,
    presence: f64,
    naming: f64,
    /// The share `ρ`. It is zero unless the block is dense (see [`DENSE_GAIN`]), since in a fairly full table the holes
    /// have patterns of their own.
    pub fill: f64,
    /// The part of `values`, for each cell, that makes up for the background having learned the block.
    pub allowance_per_cell: f64,
    /// What the values prove by themselves. It is infinite for events.
    of_values_alone: f64,
    /// The share of its cells that only repeat their mirror.
    repeated: f64,
}

/// The share of a region's cells that are left out if each cell and its mirror count once.
fn share_repeated(null: &Null, region: &Region) -> f64 {
    if null.is_symmetric {
        0.5 * region.share_inside(&region.mirrored())
    } else {
        0.0
    }
}

/// What an observed cell adds to the evidence of a block that fills this share of its cells.
#[inline]
pub fn presence_gain(cell: &Cell, fill: f64) -> f64 {
    if fill > 0.0 {
        f64::from((1.0 + fill as f32 / ((1.0 - fill as f32) * cell.chance)).ln())
    } else {
        0.0
    }
}

/// The likeliest `ρ`, by EM, and the evidence of presence.
fn fill_of(inside: &Inside) -> (f64, f64) {
    // Two more cells, both empty, keep a full block's share under one.
    let area = inside.size.area() + 2.0;
    let improve = |fill: f64| inside.sum(|cell| fill / (fill + (1.0 - fill) * f64::from(cell.chance))) / area;
    let fill = (0..3)
        .fold(inside.cells.len() as f64 / area, |fill, _| improve(fill))
        .min(0.999);
    let gain = inside.sum(|cell| presence_gain(cell, fill)) + inside.size.area() * (1.0 - fill).ln();
    if gain > DENSE_GAIN * inside.count() {
        (fill, gain)
    } else {
        (0.0, 0.0)
    }
}

/// The gain of a block's values over a null that does only as well as it does elsewhere in the same lines.
fn quietness<const N: usize>(null: &Null, region: &Region, inside: &Inside, model: &BlockModel<N>) -> f64 {
    let square = |(places, cell): &(Pair<u32>, Cell)| model.residual(*places, cell).powi(2).min(LARGEST_ERROR);
    let squares = inside
        .cells
        .iter()
        .map(square)
        .sum::<f64>()
        .max(inside.sum(|cell| cell.least_variance.into()));
    let per_cell = 0.5 * (null.usual_error(region, inside) * inside.count() / squares).ln() - f64::from(TOLL);
    inside.count() * per_cell - model.cost()
}

impl Evidence {
    /// Of the block that has this `region`, the cells `inside` it, and this model of their values.
    pub fn of<const N: usize>(null: &Null, region: &Region, inside: &Inside, model: Option<&BlockModel<N>>) -> Self {
        let name = |axis: Axis| naming::cost(&region[axis], null.cells[axis].len(), null.order == Some(axis));
        let (fill, presence) = fill_of(inside);
        let mut evidence = Self {
            values: 0.0,
            presence,
            naming: name(Axis::Row) + name(Axis::Col),
            fill,
            allowance_per_cell: 0.0,
            of_values_alone: f64::INFINITY,
            repeated: share_repeated(null, region),
        };
        let Some(model) = model else { return evidence };
        let gain =
            |(places, cell): &(Pair<u32>, Cell)| f64::from(model.ratio(cell, model.residual(*places, cell)).ln());
        let gain = inside.cells.iter().map(gain).sum::<f64>() - model.cost();
        if fill > 0.0 {
            // The background soon learns a ring, and then forecasts it well. Presence names the members, so their values
            // need only be quieter than usual. A mere circle of fans is dense, and no quieter.
            evidence.values = gain.max(quietness(null, region, inside, model));
            evidence.allowance_per_cell = (evidence.values - gain) / inside.count();
            evidence.of_values_alone = evidence.values - NAMED_BY_VALUES * evidence.naming;
        } else {
            // Where noise is nothing like Student's t, as in a column that is half zeros, the naive null is the better.
            // It is no guide to a gross fault, whose values are usual only beside each other.
            let naive_lead = inside.sum(|cell| match cell.residual.abs() > GROSS {
                true => 0.0,
                false => f64::from(cell.naive_log_density - cell.log_density),
            });
            evidence.values = gain;
            evidence.of_values_alone = gain - naive_lead.max(0.0) - evidence.naming;
        }
        evidence
    }

    /// The same as [`Self::of`], for `estimates` from a larger model than a [`BlockModel`], with this variance of the
    /// `noise`. Each line's weight on each factor costs `(s / (1 + s) + ln(1 + s)) / 2`, where `s` is that factor's sum of
    /// squares in a typical line, over the noise.
    pub fn of_estimates(null: &Null, region: &Region, inside: &Inside, estimates: &LowRank, noise: f64) -> Self {
        let noise_in = |cell: &Cell| noise.max(cell.least_variance.into());
        let mean_noise = inside.mean(noise_in);
        let lines = inside.size.sum() as f64;
        let observed = inside.count() / inside.size.area();
        let cost_of = |singular_value: &f64| {
            let signal = 2.0 * observed * singular_value.powi(2) / (lines * mean_noise);
            0.5 * lines * (signal / (1.0 + signal) + signal.ln_1p())
        };
        let gain = |(places, cell): &(Pair<u32>, Cell)| {
            let lines = Pair::from_fn(|axis| estimates[axis].row(places[axis] as usize));
            let residual = f64::from(cell.value) - lines.rows.dot(&lines.cols);
            f64::from(cell.log_ratio(residual, noise_in(cell)).max(FEWEST_STRAYS.ln()))
        };
        let cost: f64 = estimates.truncated(|_| 0).0.iter().map(cost_of).sum();
        let of_presence = Self::of::<SMALL>(null, region, inside, None);
        let values = inside.cells.iter().map(gain).sum::<f64>() - cost;
        Self {
            values,
            of_values_alone: values - of_presence.naming,
            ..of_presence
        }
    }

    /// The evidence itself.
    pub fn nats(self) -> f64 {
        (1.0 - self.repeated) * (self.values + self.presence - self.naming)
    }

    /// The same, for each nat of naming. Unlike the evidence, this does not rise when a bad seed merely shrinks.
    pub fn rate(self) -> f64 {
        self.nats() / self.naming.max(1.0)
    }

    /// The evidence, or what the values prove by themselves if that is less.
    fn guarded(self) -> f64 {
        self.nats().min((1.0 - self.repeated) * self.of_values_alone)
    }

    /// Whether the block is to be reported.
    pub fn stands_out(self) -> bool {
        self.guarded() > LEAST_EVIDENCE
    }

    /// The figure that users see. It is above [`LEAST_EVIDENCE`] only if the block stands out.
    pub fn shown(self) -> f64 {
        if self.stands_out() { self.nats() } else { self.guarded() }
    }
}
