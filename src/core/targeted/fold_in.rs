//! A profile for an updated or new row, from its cells and with no refit.

use super::assemble::{set_selection, without_outlier};
use super::event_factors;
use crate::complete::bayes::{NOISE_FLOOR, project};
use crate::model::{Appeal, Component, Estimator, Head, Latent, Membership, Profile, Seen, Side, Values, estimate};
use crate::schema::{Dataset, Domain, Occasion, relative_weight};
use crate::stages::{Cells, Lines};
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
    /// As the source gives it, if it does.
    pub weight: Option<f64>,
    pub time: Option<f64>,
}

/// A row to fold in.
#[derive(Clone, Default)]
pub struct NewRow<'a> {
    /// In the order of their columns.
    pub cells: Vec<NewCell<'a>>,
    /// The same before repeats were merged.
    pub occasions: Vec<Occasion>,
    /// Where its id lies, if that is a number or a time.
    pub coordinate: Option<f64>,
    /// What the fit made of the same row, if it had it.
    pub fitted: Option<&'a Profile>,
    /// Those that its features gave it at the fit.
    pub categories: Vec<(u32, f32)>,
}

/// A cell in standard units.
#[derive(Clone, Copy)]
struct Standard<'a> {
    cell: &'a NewCell<'a>,
    value: f64,
    weight: f32,
}

/// The posterior for a row with these cells, each with its column's place in `component`, and their log evidence.
fn posterior(component: &Component, cells: &[(&Latent, Standard)]) -> (Latent, f64) {
    let rows = &component.populations.rows;
    let cols = &component.populations.cols;
    let other = Side::from_latents(cols, cells.iter().map(|cell| Some(cell.0)));
    let mut row = Csr::collect(1, cells.len(), |_| {
        cells.iter().map(|cell| cell.1.value as f32).enumerate()
    });
    if cells.iter().any(|cell| cell.1.weight != 1.0) {
        let weights = row.map(|_, place, _| cells[place].1.weight);
        row = row.weighted_by(weights);
    }
    let (side, evidence) = project(&row, rows, &other, component.noise.max(NOISE_FLOOR));
    let latent = side.latent(0);
    let is_finite = latent.vector.iter().all(|entry| entry.is_finite()) && latent.posterior_variance.is_finite();
    if is_finite && !cells.is_empty() {
        (latent, evidence[0])
    } else {
        (rows.unknown.clone(), 0.0)
    }
}

/// The row's profile, and its columns as the ranking weighs them.
pub fn fold_in(head: &Head, row: &NewRow) -> (Profile, Seen) {
    checkpoint();
    let cells = &row.cells;
    let known: Vec<NewCell> = cells.iter().copied().filter(|cell| cell.col.cells > 0).collect();
    let mut profile = match head.values() {
        Some(values) => of_values(head, values, row, &known),
        None => head.blank_profile(Axis::Row),
    };
    let standardised = |cell: &NewCell| head.transform(Some(&profile), Some(cell.col)).standardise(cell.value);
    let is_liked = |place: usize| head.is_liked(Some(&profile), Some(cells[place].col), cells[place].value);
    let mut seen = Seen::new(&row.occasions, head.values().map(|_| &is_liked as _), head.ranker());
    seen.categories = row.categories.clone();
    if let Some(fitted) = row.fitted.filter(|fitted| fitted.cells == 0 && cells.is_empty()) {
        // It still has only its features, which gave it a place and a segment.
        return (fitted.clone(), seen);
    }
    let residual = |cell: &NewCell| {
        (standardised(cell) - estimate(&profile.background.vector, &cell.col.background.vector)) as f32
    };
    let residuals: Vec<(&Profile, f32)> = known.iter().map(|cell| (cell.col, residual(cell))).collect();
    if let Estimator::Events(events) = &head.estimator {
        let categories = |slot: u32| {
            let col = cells[cells.partition_point(|cell| cell.slot < slot)].col;
            col.appeal().map_or(&[][..], Appeal::categories)
        };
        let cols: Vec<&Profile> = cells.iter().map(|cell| cell.col).collect();
        profile = event_factors::new_row(head, &cols).with_chooser(events.ranker.chooser(&seen, categories));
    }
    profile.slot = row.fitted.and_then(|fitted| fitted.slot);
    profile.segment = head.tag_new_row(&profile, residuals.into_iter());
    (profile, seen)
}

/// The units of a row that has these values, in a model whose rows each have their own.
fn own_units(values: &Values, given: &[f64], fitted: Option<&Transform>) -> Option<Transform> {
    let domain = Domain::of(given)?;
    // The user's range holds for every row, but a floor alone only says that no value so far was under it.
    let holds = |&(low, high): &(f64, f64)| high < f64::MAX || domain.low >= low;
    let still_holds = |&(low, high): &(f64, f64)| low <= domain.low && domain.high <= high;
    let own = fitted.and_then(|fitted| fitted.clip).filter(still_holds);
    let fresh = Transform {
        clip: own.or(values.units.clip.filter(holds)),
        spread: values.units.spread,
        ..Transform::standardising(given, &domain, values.layout.power)
    };
    Some(fitted.map_or(fresh.clone(), |fitted| fresh.continuing(fitted)))
}

/// Gives the row its place in the background and in the blocks.
/// It joins a block if that explains its cells there better than the background does from its other cells.
fn place(head: &Head, cells: &[Standard], fitted: Option<&Profile>, profile: &mut Profile) {
    let in_background = |cells: &[Standard]| {
        let placed: Vec<_> = cells.iter().map(|own| (&own.cell.col.background, *own)).collect();
        posterior(&head.background, &placed)
    };
    let mut rest = cells.to_vec();
    for (position, block) in head.blocks.iter().enumerate() {
        if block.traits.is_closed() && fitted.is_none_or(|fitted| fitted.membership(position).is_none()) {
            continue;
        }
        let inside = rest
            .iter()
            .filter_map(|own| Some((&own.cell.col.membership(position)?.latent, *own)));
        let inside: Vec<_> = inside.collect();
        let mut outside = rest.clone();
        outside.retain(|own| own.cell.col.membership(position).is_none());
        let (latent, evidence) = posterior(&block.component, &inside);
        let share = block.size.rows as f64 / (head.shape.rows + 1) as f64;
        let odds = evidence + in_background(&outside).1 - in_background(&rest).1 + (share / (1.0 - share)).ln();
        if odds > 0.0 && !inside.is_empty() {
            profile.memberships.push(Membership {
                block: position as u32,
                score: (1.0 / (1.0 + (-odds).exp())) as f32,
                loading: 0.0,
                latent,
            });
            if block.traits.role.is_cut() {
                rest = outside;
            }
        }
    }
    profile.background = in_background(&rest).0;
}

/// The stages' lines for the row, by the same calls that give a fit's rows theirs.
fn stage_lines(
    head: &Head,
    values: &Values,
    row: &NewRow,
    cells: &[Standard],
    profile: &Profile,
) -> Option<Box<Lines>> {
    let one_row = |get: &(dyn Fn(&Standard) -> Option<f64> + Sync)| {
        Csr::collect(1, head.shape.cols, |_| {
            cells.iter().filter_map(|own| Some((own.cell.slot as usize, get(own)?)))
        })
    };
    let mut data = Dataset::new(one_row(&|own| Some(own.cell.value)));
    data.times = cells
        .iter()
        .any(|own| own.cell.time.is_some())
        .then(|| one_row(&|own| own.cell.time));
    data.coordinates.rows = row.coordinate.map(|coordinate| vec![coordinate]);
    let col = |slot: usize| {
        cells[cells.partition_point(|own| (own.cell.slot as usize) < slot)]
            .cell
            .col
    };
    let background = |_, slot: usize| {
        let raw = head.uncorrected(Some(profile), Some(col(slot)));
        (raw.mean, raw.variance)
    };
    let standard = one_row(&|own| Some(own.value)).map(|_, _, value| value as f32);
    let fitted = row.fitted.map_or(Lines::or_none(&None), |fitted| fitted.at().line);
    values.stages.row(
        &Cells::new(&data, standard, &background),
        &|slot| col(slot).at().line,
        fitted,
    )
}

fn of_values(head: &Head, values: &Values, row: &NewRow, known: &[NewCell]) -> Profile {
    let mut profile = head.blank_profile(Axis::Row);
    profile.cells = known.len() as u32;
    if values.layout.axis == Some(Axis::Row) {
        let given: Vec<f64> = known.iter().map(|cell| cell.value).collect();
        profile.units = own_units(values, &given, row.fitted.and_then(|fitted| fitted.units.as_deref())).map(Box::new);
    }
    let transform = |cell: &NewCell| head.transform(Some(&profile), Some(cell.col)).clone();
    let is_outlier = |cell: &&NewCell| transform(cell).is_outlier(cell.value);
    // If most of its values are far off, it is the row that is unusual.
    let drops_outliers = 2 * known.iter().filter(is_outlier).count() < known.len();
    let standard = |cell| Standard {
        cell,
        value: transform(cell).standardise(cell.value),
        weight: cell
            .weight
            .zip(values.mean_weight)
            .map_or(1.0, |(weight, mean)| relative_weight(weight, mean)),
    };
    let cells: Vec<Standard> = known
        .iter()
        .filter(|cell| !(drops_outliers && is_outlier(cell)))
        .filter(|cell| values.layout.axis.is_none() || !transform(cell).is_constant())
        .map(standard)
        .collect();
    place(head, &cells, row.fitted, &mut profile);
    let sum = cells.iter().map(|own| without_outlier(own.value as f32)).sum();
    set_selection(head, Axis::Row, &mut profile, sum, cells.len());
    if values.stages.may_change(f64::INFINITY) {
        profile.stages = stage_lines(head, values, row, &cells, &profile);
    }
    profile
}
