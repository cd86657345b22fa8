//! Places where a block may be. A seed need not be whole, but it should be mostly block.
//!
//! A block shows up as singular vectors that are concentrated on its lines. Whether the background model has taken it
//! in or left it over depends on its strength, so vectors are taken from the model and from the residual.
//! Singular vectors of similar strength come mixed, and are turned until they concentrate.

use super::parameters::*;
use super::split::projections;
use super::svp;
use super::two_means::threshold;
use crate::model::{Block, Factors};
use crate::options::Options;
use crate::scale::median;
use mc_numeric::control::checkpoint;
use mc_numeric::kernels::OUTLIER_SIGMAS;
use mc_numeric::linalg::{Search, Singular, Tall, zero_filled_singular};
use mc_numeric::matrix::{Axis, Observed, Pair, Region};
use mc_numeric::parallel;
use ndarray::{Array1, s};

/// The most lines that a seed has on each side.
pub(super) fn longest_side(data: &Observed) -> usize {
    (SEED_CELLS_PER_LINE / data.rows.density()) as usize
}

/// At most `most` entries that stand out: those of the high cluster, and any others far outside the bulk.
fn standing_out(vector: &Array1<f64>, most: usize) -> Vec<u32> {
    let centre = median(vector.to_vec());
    let sizes = vector.mapv(|value| (value - centre).abs());
    let Some(cluster) = threshold(sizes.iter().map(|size| size * size)).map(f64::sqrt) else {
        return Vec::new();
    };
    let cut = (BULK * median(sizes.to_vec())).clamp(0.25 * cluster, cluster);
    let mut lines: Vec<u32> = (0..)
        .zip(&sizes)
        .filter(|(_, size)| **size > cut)
        .map(|(line, _)| line)
        .collect();
    lines.sort_by(|&a, &b| sizes[b as usize].total_cmp(&sizes[a as usize]));
    lines.truncate(most);
    lines.sort_unstable();
    lines
}

fn kurtosis(vector: &Array1<f64>) -> f64 {
    let squares = vector.pow2();
    vector.len() as f64 * squares.dot(&squares) / squares.sum().powi(2).max(f64::MIN_POSITIVE)
}

/// One unit of FastICA: climbs from the direction of one line to the nearest combination of `vectors` with a locally
/// greatest kurtosis. Each vector is a row.
fn fast_ica(vectors: &Tall, line: usize) -> Array1<f64> {
    let mut direction = vectors.column(line).to_owned();
    for _ in 0..ICA_ITERATIONS {
        checkpoint();
        let mut combination = Array1::zeros(vectors.ncols());
        for (vector, &weight) in vectors.rows().into_iter().zip(&direction) {
            combination.scaled_add(weight, &vector);
        }
        let next = vectors.dot(&combination.mapv_into(|entry| entry.powi(3)));
        direction = &next / next.dot(&next).sqrt().max(f64::MIN_POSITIVE);
    }
    direction
}

/// Seeds from the concentrated combinations of singular vectors, starting from the lines that they weigh most.
fn concentrated(singular: &Singular, most: usize) -> Vec<Region> {
    let from_axis = |axis: Axis| {
        let own = &singular.vectors[axis];
        let other = &singular.vectors[axis.other()];
        let mut leverage: Vec<f64> = own.rows().into_iter().map(|row| row.dot(&row)).collect();
        let mut seeds = Vec::new();
        let by_vector = own.t().as_standard_layout().into_owned();
        for _ in 0..STARTS_PER_AXIS {
            let Some(start) = (0..leverage.len()).max_by(|&a, &b| leverage[a].total_cmp(&leverage[b])) else {
                break;
            };
            let direction = fast_ica(&by_vector, start);
            let pattern = Pair::oriented(
                axis,
                own.dot(&direction),
                other.dot(&(direction * Array1::from(singular.values.clone()))),
            );
            let seed = pattern.map(|vector| standing_out(vector, most));
            seed[axis]
                .iter()
                .map(|&line| line as usize)
                .chain([start])
                .for_each(|line| leverage[line] = 0.0);
            if kurtosis(&pattern.rows).max(kurtosis(&pattern.cols)) > CONCENTRATED {
                seeds.push(seed);
            }
        }
        seeds
    };
    let Pair { rows, cols } = Pair::side_by_side(from_axis);
    [rows, cols].concat()
}

/// SVP's seed, with a stricter split than 2-means: several vectors together can show a block too faint for any one.
fn projected(data: &Observed, singular: &Singular, count: usize) -> Region {
    Pair::side_by_side(|axis| {
        let vectors = singular.vectors[axis.other()].slice(s![.., ..count.min(singular.values.len())]);
        standing_out(
            &projections(&data[axis], vectors).pow2().sum_axis(ndarray::Axis(1)),
            longest_side(data),
        )
    })
}

/// The singular vectors of the background's factors, without its biases.
fn of_model(background: &Factors) -> Singular {
    let centred = background
        .sides
        .map(|side| &side.factors() - &side.factors().sum_axis(ndarray::Axis(0)) / side.lines() as f64);
    let (values, scaled) = centred.truncated(|values| values.iter().filter(|&&value| value > 1e-6 * values[0]).count());
    let values = values[..scaled.rank()].to_vec();
    let unscale = Array1::from_iter(values.iter().map(|value| value.powf(-0.5)));
    Singular {
        vectors: scaled.map(|vectors| vectors * &unscale),
        values,
    }
}

/// Seeds inside a block, in case a higher rank has merged several blocks together, or a block and some non-members.
pub fn pieces(block: &Block) -> Vec<Region> {
    let singular = of_model(&block.factors);
    // Strangers are few and have factors of their own, so they weigh most in the singular vectors.
    let core = singular.vectors.map(|vectors| {
        let leverage = vectors.pow2().sum_axis(ndarray::Axis(1));
        let typical = median(leverage.to_vec());
        (0..)
            .zip(leverage)
            .filter(|(_, leverage)| *leverage <= 1.5 * typical)
            .map(|(place, _)| place)
            .collect()
    });
    let places = distinct([concentrated(&singular, usize::MAX), vec![core]].concat());
    places.iter().map(|places| block.region.part(places)).collect()
}

fn distinct(seeds: Vec<Region>) -> Vec<Region> {
    let mut distinct: Vec<Region> = Vec::new();
    for seed in seeds {
        if seed.size().shorter() >= SHORTEST_SIDE && distinct.iter().all(|earlier| earlier.likeness(&seed) < ALIKE) {
            distinct.push(seed);
        }
    }
    distinct
}

/// Seeds from concentrated vectors, and SVP's own.
type Found = (Vec<Region>, Region);

fn in_model(data: &Observed, background: &Factors, options: &Options) -> Found {
    let singular = of_model(background);
    let by_svp = match options.estimator {
        Some(estimator) => svp::split(data, estimator, options.vectors(), options.seed).region(),
        None => projected(data, &singular, options.vectors()),
    };
    (concentrated(&singular, longest_side(data)), by_svp)
}

fn in_residuals(data: &Observed, background: &Factors, options: &Options) -> Found {
    // The cut-off is in the units of the data, not of the noise, which the rows of a loud block all exceed.
    let residuals = background.residuals(data, f64::from(OUTLIER_SIGMAS));

    let signed = zero_filled_singular(&residuals, Search::rough(RESIDUAL_VECTORS, 6, options.seed));
    let by_svp = projected(&residuals, &signed, options.vectors());
    (concentrated(&signed, longest_side(data)), by_svp)
}

/// Distinct seeds, the likeliest first. Faint blocks show only `with_residuals`.
pub fn seeds(data: &Observed, background: &Factors, with_residuals: bool, options: &Options) -> Vec<Region> {
    let model = || in_model(data, background, options);
    let residual = || with_residuals.then(|| in_residuals(data, background, options));
    // An estimator makes copies of the cells, which must not add to the residuals' memory.
    let (model, residual) = if options.estimator.is_some() {
        (model(), residual())
    } else {
        parallel::join(model, residual)
    };
    let (concentrated, mut by_svp): (Vec<_>, Vec<_>) = std::iter::once(model).chain(residual).unzip();
    // A block with a fifth of the lines is too large to be concentrated, so SVP's seed joins the first batch.
    // If it holds other seeds it may have merged their blocks, and waits for them.
    let mut seeds = distinct(concentrated.concat());
    if seeds.iter().all(|seed| seed.share_inside(&by_svp[0]) <= ALIKE) {
        seeds.insert(seeds.len().min(BATCH - 1), by_svp.remove(0));
    }
    distinct([seeds, by_svp].concat())
}
