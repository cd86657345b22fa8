//! A profile for a row that the model has not seen, from its cells and with no refit.

use super::events;
use crate::complete::bayes::{NOISE_FLOOR, project};
use crate::model::{Component, Head, Latent, Membership, Profile, Seen, Side, estimate};
use crate::schema::Domain;
use crate::stages::residuals;
use crate::units::Transform;
use mc_numeric::control::checkpoint;
use mc_numeric::matrix::{Axis, Csr};

/// One of a new row's cells.
#[derive(Clone, Copy)]
pub struct NewCell<'a> {
    /// The column's number, and its profile.
    pub slot: u32,
    pub col: &'a Profile,
    /// In the user's units.
    pub value: f64,
    pub time: Option<f64>,
}

/// The posterior for a row with these (column, standardised value) cells, and the log evidence for them.
fn posterior(component: &Component, cells: &[(&Latent, f64)]) -> (Latent, f64) {
    let rows = &component.populations.rows;
    let cols = &component.populations.cols;
    let other = Side::from_latents(cols, cells.iter().map(|cell| Some(cell.0)));
    let row = Csr::collect(1, cells.len(), |_| cells.iter().map(|cell| cell.1 as f32).enumerate());
    let (side, evidence) = project(&row, rows, &other, component.noise.max(NOISE_FLOOR));
    let latent = side.latent(0);
    let is_finite = latent.vector.iter().all(|entry| entry.is_finite()) && latent.posterior_variance.is_finite();
    if is_finite && !cells.is_empty() {
        (latent, evidence[0])
    } else {
        (rows.unknown.clone(), 0.0)
    }
}

/// The row's profile, and its columns as the ranking weighs them. `cells` are in the order of their columns.
pub fn fold_in(head: &Head, cells: &[NewCell]) -> (Profile, Seen) {
    checkpoint();
    let known: Vec<NewCell> = cells.iter().copied().filter(|cell| cell.col.cells > 0).collect();
    let mut profile = if head.schema.events.value {
        head.blank_profile(Axis::Row)
    } else {
        of_values(head, &known)
    };
    let standardised = |cell: &NewCell| head.transform(Some(&profile), Some(cell.col)).standardise(cell.value);
    let cols: Vec<u32> = cells.iter().map(|cell| cell.slot).collect();
    let times: Option<Vec<f64>> = cells.iter().map(|cell| cell.time).collect();
    let seen = match head.ranker {
        Some(ranker) => ranker.weigh(cols, |place| standardised(&cells[place]), times.as_deref()),
        None => Seen {
            cols,
            weights: Vec::new(),
        },
    };
    let residual = |cell: &NewCell| {
        (standardised(cell) - estimate(&profile.background.vector, &cell.col.background.vector)) as f32
    };
    let residuals: Vec<(&Profile, f32)> = known.iter().map(|cell| (cell.col, residual(cell))).collect();
    if head.schema.events.value {
        profile = events::new_row(head, &known.iter().map(|cell| cell.col).collect::<Vec<_>>(), &seen);
    }
    profile.segment = head
        .segments
        .rows
        .as_ref()
        .and_then(|segments| segments.tag_new_row(head, &profile, residuals.into_iter()));
    (profile, seen)
}

/// The row joins a block if that explains its cells there better than the background does from its other cells.
fn of_values(head: &Head, known: &[NewCell]) -> Profile {
    let values: Vec<f64> = known.iter().map(|cell| cell.value).collect();
    let mut profile = head.blank_profile(Axis::Row);
    profile.cells = known.len() as u32;
    profile.mean = values
        .iter()
        .map(|value| value / values.len() as f64)
        .sum::<f64>()
        .clamp(f64::MIN, f64::MAX);
    profile.units = Domain::of(&values)
        .filter(|_| head.layout.axis == Some(Axis::Row))
        .map(|domain| {
            // A range holds for every row, but a floor alone only says that no value so far was under it.
            let holds = |&(low, high): &(f64, f64)| high < f64::MAX || domain.low >= low;
            Transform {
                clip: head.units.clip.filter(holds),
                spread: head.units.spread,
                ..Transform::standardising(&values, &domain, head.layout.power)
            }
            .into()
        });
    let standardised = |cell: &NewCell| head.transform(Some(&profile), Some(cell.col)).standardise(cell.value);
    let all: Vec<(&Profile, f64)> = known.iter().map(|cell| (cell.col, standardised(cell))).collect();

    let in_background = |cells: &[(&Profile, f64)]| {
        posterior(
            &head.background,
            &cells
                .iter()
                .map(|&(col, value)| (&col.background, value))
                .collect::<Vec<_>>(),
        )
    };
    let mut rest = all.clone();
    for (position, block) in head.blocks.iter().enumerate() {
        let inside: Vec<_> = rest
            .iter()
            .filter_map(|&(col, value)| Some((&col.membership(position)?.latent, value)))
            .collect();
        let outside: Vec<_> = rest
            .iter()
            .copied()
            .filter(|(col, _)| col.membership(position).is_none())
            .collect();
        let (latent, evidence) = posterior(&block.component, &inside);
        let share = block.size.rows as f64 / (head.shape.rows + 1) as f64;
        let odds = evidence + in_background(&outside).1 - in_background(&rest).1 + (share / (1.0 - share)).ln();
        if odds > 0.0 && !inside.is_empty() {
            let score = (1.0 / (1.0 + (-odds).exp())) as f32;
            profile.memberships.push(Membership {
                block: position as u32,
                score,
                loading: 0.0,
                latent,
            });
            if block.traits.role.is_cut() {
                rest = outside;
            }
        }
    }
    profile.background = in_background(&rest).0;
    let cells: Vec<_> = all
        .iter()
        .zip(known)
        .map(|(&(col, value), cell)| (col, residuals::at(head, &profile, col, value), cell.time))
        .collect();
    profile.context = residuals::context_of_new_row(&head.corrections, &cells);
    profile
}
