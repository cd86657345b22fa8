//! What is kept of one moment.
//!
//! An updated moment's values `z` are compared with the posterior means `m`, so cells that have not changed move nothing.
//! With `C` the covariance of a series and its peers, of which `O` have values there:
//!
//! ```text
//! m_i += C_iO C_OO⁻¹ (z_O − m_O)
//! ```

use super::Posterior;
use serde::{Deserialize, Serialize};

/// One line of the ordered axis.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Moment {
    /// Its place on the grid.
    pub node: f64,
    /// How many series had a cell there in the fit.
    cells: u32,
    /// A digest of those cells, which tells whether they have changed.
    digest: u32,
    /// If its cells have changed since: for each, by rising series, the number of that and `z − m`.
    surprises: Option<Box<[(u32, f32)]>>,
}

impl Moment {
    /// At this place on the grid, with no cells.
    pub(super) fn at(node: f64) -> Self {
        Self {
            node,
            ..Self::default()
        }
    }

    /// Notes one of its cells in the fit.
    pub(super) fn count(&mut self, line: usize, value: f32) {
        let own = crc32fast::hash([line as u32, value.to_bits()].map(u32::to_le_bytes).as_flattened());
        (self.cells, self.digest) = (self.cells + 1, self.digest.wrapping_add(own));
    }

    /// Now that it has these cells: each with the number of its series, and that series. The `period` is in nodes.
    pub(super) fn revised(&self, cells: &[(usize, &Posterior, f32)], period: Option<f64>) -> Self {
        let surprise = |&(line, series, value): &(usize, &Posterior, f32)| {
            let seen = series.value_near(self.node).filter(|_| self.cells > 0);
            let expected = seen.or_else(|| series.extended(self.node, period).map(|[mean, ..]| mean as f32));
            (line as u32, expected.map_or(0.0, |expected| value - expected))
        };
        let mut now = Self::at(self.node);
        cells.iter().for_each(|&(line, _, value)| now.count(line, value));
        let is_same = (now.cells, now.digest) == (self.cells, self.digest);
        Self {
            surprises: (!is_same).then(|| cells.iter().map(surprise).collect()),
            ..*self
        }
    }

    /// What [`Posterior::extended`] gives for a series here, moved by what has changed since the fit.
    pub(super) fn estimate(&self, series: &Posterior, period: Option<f64>) -> Option<[f64; 3]> {
        let [mut mean, variance, to_curve] = series.extended(self.node, period)?;
        let Some(surprises) = &self.surprises else {
            return series
                .is_informed_at(self.node, variance)
                .then_some([mean, variance, to_curve]);
        };
        let surprise = |place: usize| {
            let found = surprises.binary_search_by_key(series.peers.lines.get(place)?, |own| own.0);
            Some(f64::from(surprises[found.ok()?].1))
        };
        // A value that has been deleted must not come back as the estimate.
        if self.cells > 0 && surprise(0).is_none() {
            mean = series.without_value_near(self.node).unwrap_or(mean);
        }
        Some([mean + series.peers.given(surprise).0, variance, to_curve])
    }

    pub(super) fn bytes(&self) -> usize {
        self.surprises.as_deref().map_or(0, size_of_val)
    }
}
