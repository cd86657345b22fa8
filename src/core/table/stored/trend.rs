//! Carries a fill on past the range of the table, as a later order's date of delivery must be.
//!
//! The stages see a new row's measures held to the ranges that they learned from. One Gaussian over the measures then
//! says how much further a straight line would go:
//!
//! ```text
//! shift = E[column | the row as it is] − E[column | the row held to the ranges]
//! ```

use crate::gaussians::{Mixtures, Settings, moments};
use crate::schema::{Field, Measure};
use crate::table::frame::Frame;
use mc_numeric::control::reserve;
use mc_numeric::kernels::{Gaussian, packed_len};
use mc_numeric::matrix::Csr;
use serde::{Deserialize, Serialize};

/// The most rows that it is fitted to.
const ROWS: usize = 20_000;
/// Single precision can take values this many standard units off.
const FARTHEST: f64 = 1e4;

#[derive(Serialize, Deserialize)]
pub struct Trend {
    /// The measures among some related columns.
    cols: Vec<usize>,
    /// One mixture, of one component.
    gaussian: Vec<Vec<Gaussian>>,
}

/// What a row's place outside the ranges means for one of its holes. Both are in standard units.
#[derive(Clone, Copy, Default)]
pub struct Extrapolation {
    pub shift: f64,
    /// How far outside the row lies.
    pub distance: f64,
}

/// The (place in `cols`, standard value) pairs of a row, with each value changed by `change`.
fn cells(
    frame: &Frame,
    cols: &[usize],
    row: usize,
    change: fn(&Measure, f64) -> f64,
) -> impl Iterator<Item = (usize, f32)> {
    cols.iter().enumerate().filter_map(move |(place, &col)| {
        let measure = frame.fields[col].measure()?;
        let standard = measure.scale.standardise(change(measure, frame.get(row, col)?));
        Some((place, standard.clamp(-FARTHEST, FARTHEST) as f32))
    })
}

impl Trend {
    /// `None` unless two of the `related` columns are measures.
    pub fn fit(frame: &Frame, related: &[usize], seed: u64) -> Option<Self> {
        let cols = Vec::from_iter(
            related
                .iter()
                .copied()
                .filter(|&col| frame.fields[col].measure().is_some()),
        );
        (cols.len() > 1).then(|| {
            let count = frame.rows().min(ROWS);
            let _memory = reserve(8 * count * cols.len());
            let of_record = |record: usize| cells(frame, &cols, record * frame.rows() / count, |_, value| value);
            let records = Csr::collect(count, cols.len(), of_record);
            let gaussian = Mixtures::fit(&records, Settings::new(0, seed)).gaussians();
            Self { cols, gaussian }
        })
    }

    pub fn is_sound(&self, fields: &[Field]) -> bool {
        let size = self.cols.len();
        let has_size = |only: &Gaussian| only.mean.len() == size && only.precision.len() == packed_len(size);
        self.cols.iter().all(|&col| col < fields.len())
            && matches!(&self.gaussian[..], [mixture] if matches!(&mixture[..], [only] if has_size(only)))
    }

    /// For the hole `col` in the one row of `frame`. `None` if that is another's column, or the row lies within the ranges.
    pub fn extrapolate(&self, frame: &Frame, col: usize) -> Option<Extrapolation> {
        let place = self.cols.iter().position(|&other| other == col)?;
        let version = |which: usize| {
            cells(
                frame,
                &self.cols,
                0,
                [|_: &Measure, value| value, Measure::in_range][which],
            )
        };
        let squares: f32 = version(0)
            .zip(version(1))
            .map(|(given, held)| (given.1 - held.1).powi(2))
            .sum();
        (squares > 0.0).then(|| {
            let both = moments(&self.gaussian, &Csr::collect(2, self.cols.len(), version), &[0, 1]);
            Extrapolation {
                shift: (both[place][0] - both[self.cols.len() + place][0]).into(),
                distance: squares.sqrt().into(),
            }
        })
    }
}
