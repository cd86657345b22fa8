//! A profile for a row that the model has not seen, from a few of its cells and with no refit.

use super::{Component, Head, Latent, Membership, Profile};
use crate::linalg::{Small, eigen_descending};
use nalgebra::DVector;

/// Keeps the system well posed when the model has no noise at all.
const LEAST_NOISE: f64 = 1e-10;

/// The posterior for a row with these (column, value) cells, and the log evidence for them.
fn posterior(component: &Component, cells: &[(&Latent, f64)]) -> (Latent, f64) {
    let (rows, cols) = (&component.populations.rows, &component.populations.cols);
    let size = rows.unknown.vector.len();
    let regressor = |col: &Latent| DVector::from_fn(size, |k, _| if k == 0 { 1.0 } else { col.vector[k] });
    // In coordinates where the prior is standard, a singular prior needs no inverse.
    let (variances, axes) = eigen_descending(&rows.covariance);
    let colour = Small::from_fn(size, size, |i, k| axes[(i, k)] * variances[k].sqrt());
    let (mut precision, mut pull, mut evidence) = (Small::identity(size, size), DVector::zeros(size), 0.0);
    for &(col, value) in cells {
        let noise = component.noise.max(LEAST_NOISE) / f64::from(col.precision) + f64::from(col.doubt);
        let surprise = value - super::factors::estimate(&rows.unknown.vector, &col.vector);
        let direction = colour.tr_mul(&regressor(col));
        precision.ger(1.0 / noise, &direction, &direction, 1.0);
        pull.axpy(surprise / noise, &direction, 1.0);
        evidence -= 0.5 * (noise.ln() + surprise * surprise / noise);
    }
    let Some(factor) = precision.cholesky() else { return (rows.unknown.clone(), f64::NEG_INFINITY) };
    let shift = factor.solve(&pull);
    let typical = regressor(&cols.unknown);
    let mut typical = &typical * typical.transpose();
    let mut spread = typical.view_mut((1, 1), (size - 1, size - 1));
    spread += cols.covariance.view((1, 1), (size - 1, size - 1));
    let doubt = factor.solve(&(colour.transpose() * typical * &colour)).trace();
    let vector = (&colour * &shift).iter().zip(&rows.unknown.vector).map(|(shift, mean)| mean + shift).collect();
    let latent = Latent { vector, precision: 1.0, doubt: doubt.max(0.0) as f32 };
    (latent, evidence + 0.5 * (shift.dot(&pull) - factor.ln_determinant()))
}

impl Head {
    /// The row joins a block if that explains its cells there better than the background does from its other cells.
    pub fn fold_in(&self, cells: &[(&Profile, f64)]) -> Profile {
        let in_background = |cells: &[(&Profile, f64)]| {
            let cells: Vec<_> = cells.iter().map(|&(col, value)| (&col.background, value)).collect();
            posterior(&self.background, &cells)
        };
        let known = cells.iter().filter(|(col, _)| col.cells > 0);
        let mut rest: Vec<_> = known.map(|&(col, value)| (col, self.scale.standardise(value))).collect();
        let count = rest.len() as u32;
        let mut memberships = Vec::new();
        for (position, block) in self.blocks.iter().enumerate() {
            let inside = rest.iter().filter_map(|&(col, value)| Some((&col.membership(position)?.latent, value)));
            let inside: Vec<_> = inside.collect();
            let outside: Vec<_> = rest.iter().copied().filter(|(col, _)| col.membership(position).is_none()).collect();
            let (latent, evidence) = posterior(&block.component, &inside);
            let share = block.size.rows as f64 / (self.shape.rows + 1) as f64;
            let odds = evidence + in_background(&outside).1 - in_background(&rest).1 + (share / (1.0 - share)).ln();
            if odds > 0.0 && !inside.is_empty() {
                let score = (1.0 / (1.0 + (-odds).exp())) as f32;
                memberships.push(Membership { block: position as u32, score, loading: 0.0, latent });
                if block.traits.cut {
                    rest = outside;
                }
            }
        }
        Profile { cells: count, memberships, ..Profile::new(in_background(&rest).0) }
    }
}
