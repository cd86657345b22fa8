//! Each kernel against plain `f64` code, with SIMD and without, at every tail length.

use super::residual::{ResidualTimes, Residuals};
use super::sums::{AddRows, Terms};
use super::*;
use crate::linalg::{Small, Tall};
use crate::matrix::Csr;
use crate::random::gaussian;
use crate::testing::sparse;
use nalgebra::DVector;
use pulp::{Scalar, Simd, WithSimd};

fn run<Op: WithSimd>(simd: bool, op: Op) -> Op::Output {
    if simd {
        dispatch(op)
    } else {
        Simd::vectorize(Scalar::new(), op)
    }
}

fn cases(sizes: impl Iterator<Item = usize>) -> impl Iterator<Item = (usize, bool)> {
    sizes.flat_map(|size| [(size, true), (size, false)])
}

#[track_caller]
fn assert_close(found: f32, expected: f64) {
    assert!(
        (f64::from(found) - expected).abs() <= 2e-3 * (1.0 + expected.abs()),
        "{found} against {expected}"
    );
}

fn cells(rows: usize, cols: usize) -> Csr {
    sparse(rows, cols, 0.4, 1, |row, col| {
        ((row * 7 + col * 3) % 11) as f64 / 5.0 - 1.0
    })
    .map(|_, _, value| value as f32)
}

#[test]
fn weighted_sums_and_residuals() {
    for (width, simd) in cases(1..=210) {
        let dense = gaussian(1 + width % 37, width, 2);
        let lines = cells(1, 1 + width % 37);
        let table = Table::from_array(dense.view());
        let (positions, weights) = lines.line(0);
        let mut sum = vec![0.0; table.stride()];
        run(
            simd,
            AddRows {
                sum: &mut sum,
                table: &table,
                terms: Terms { positions, weights },
            },
        );
        for k in 0..width {
            assert_close(
                sum[k],
                lines
                    .entries(0)
                    .map(|(at, weight)| f64::from(weight) * dense[(at, k)])
                    .sum(),
            );
        }
        let mut out = vec![0.0; positions.len()];
        run(
            simd,
            Residuals {
                cells: (positions, weights),
                own: table.row(0),
                other: &table,
                out: &mut out,
            },
        );
        for (found, (at, value)) in out.into_iter().zip(lines.entries(0)) {
            assert_close(found, f64::from(value) - dense.row(0).dot(&dense.row(at)));
        }
    }
}

#[test]
fn double_precision_residual_products() {
    for (rank, simd) in cases(1..=19) {
        let other = gaussian(20 + rank, rank, 3);
        let by = gaussian(20 + rank, 20 - rank, 4);
        let lines = cells(1, 20 + rank);
        let lines = lines.map(|_, _, value| f64::from(value));
        let own = other.row(0);
        let mut sum = vec![0.0; 20 - rank];
        let slices = (
            own.as_slice().unwrap(),
            other.as_slice().unwrap(),
            by.as_slice().unwrap(),
        );
        let squares = run(
            simd,
            ResidualTimes {
                cells: lines.line(0),
                own: slices.0,
                other: slices.1,
                by: slices.2,
                sum: &mut sum,
            },
        );
        let residuals = || {
            lines
                .entries(0)
                .map(|(at, value)| (at, value - own.dot(&other.row(at))))
        };
        assert!((squares - residuals().map(|(_, residual)| residual * residual).sum::<f64>()).abs() < 1e-9);
        for (k, found) in sum.iter().enumerate() {
            assert!((found - residuals().map(|(at, residual)| residual * by[(at, k)]).sum::<f64>()).abs() < 1e-9);
        }
        assert!((dot(slices.0, other.row(0).as_slice().unwrap()) - own.dot(&other.row(0))).abs() < 1e-12);
    }
}

fn triangle(size: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..size).flat_map(|i| (0..=i).map(move |j| (i, j)))
}

/// Lines of `[1, factors, bias]` that are known exactly.
fn certain_moments(precisions: &[f32], rank: usize) -> (Tall, Moments) {
    let mut vectors = gaussian(precisions.len(), rank + 2, 5);
    vectors.column_mut(0).fill(1.0);
    let notes = precisions
        .iter()
        .map(|own| Note {
            root_precision: own.sqrt(),
            ..Note::default()
        })
        .collect();
    let moments = Moments {
        means: Table::from_array(vectors.view()),
        notes,
        ..Moments::zeros(0, 0, rank)
    };
    (vectors, moments)
}

fn gather(simd: bool, lines: &Csr, rank: usize, other: &Moments, posterior_variance: f32) -> Sums {
    let len = lines.len();
    let own = &Table::zeros(lines.len(), rank + 2);
    let which = &Vec::from_iter(0..len);
    let own_noise = &vec![0.5; len];
    let own_variance = &vec![posterior_variance; len];
    run(
        simd,
        Gather {
            lines,
            which,
            rank,
            other,
            own,
            own_noise,
            own_variance,
        },
    )
}

#[test]
fn products_hold_every_cell_and_its_covariance() {
    for (rank, simd) in cases(0..=66) {
        let width = if rank % 10 == 0 { 3000 } else { 100 + 3 * rank };
        let size = rank + 2;
        let precisions: Vec<f32> = (0..width).map(|col| 0.5 + (col % 3) as f32).collect();
        let lines = cells(2, width);
        let (means, mut moments) = certain_moments(&precisions, rank);
        let shapes = gaussian(POOLS + 5, packed_len(size), 7);
        moments.shapes = Table::from_array(shapes.view());
        for (col, note) in moments.notes.iter_mut().enumerate() {
            note.shape = (col % shapes.nrows()) as u32;
            note.share = (col % 4) as f32;
        }
        let sums = gather(simd, &lines, rank, &moments, 1e30);
        for (i, j) in triangle(size) {
            let term = |(col, value): (usize, f32)| {
                let h = |k: usize| means[(col, k)] - if k == size - 1 { f64::from(value) } else { 0.0 };
                let covariance = (col % 4) as f64 * shapes[(col % shapes.nrows(), packed(i, j))];
                f64::from(precisions[col]) * (h(i) * h(j) + covariance)
            };
            assert_close(sums.products.row(1)[packed(i, j)], lines.entries(1).map(term).sum());
        }
        assert_close(
            sums.misfit as f32,
            lines.values().iter().map(|&value| f64::from(value).powi(2)).sum(),
        );
    }
}

#[test]
fn posteriors_match_bayesian_regression() {
    const NOISE: f64 = 0.5;
    for (rank, simd) in cases(0..=18) {
        let len = 1 + rank;
        let width = 260;
        let size = rank + 1;
        let precision: Vec<f32> = (0..width).map(|col| 0.5 + (col % 3) as f32).collect();
        let lines = cells(len, width);
        let (others, moments) = certain_moments(&precision, rank);
        let prior = Small::from_fn(size, size, |i, j| if i == j { 2.0 } else { 0.05 });
        let prior_means = gaussian(len, size, 6);
        let prior_precision = &triangle(size).map(|at| prior[at] as f32).collect::<Vec<_>>();
        let mut out = Moments::zeros(len, len, rank);
        let (found, covariance_sum) = run(
            simd,
            Posterior {
                rank,
                products: &gather(simd, &lines, rank, &moments, f32::INFINITY).products,
                noise: &vec![NOISE as f32; len],
                prior_mean: &Table::from_array(prior_means.view()),
                prior_precision,
                typical_other: prior_precision,
                means: &mut out.means,
                covariances: out.shapes.flat_mut(),
            },
        );

        let mut total = Small::zeros(size, size);
        assert_eq!(found.len(), len);
        for (line, found) in found.iter().enumerate() {
            let seen: Vec<(usize, f32)> = lines.entries(line).collect();
            let root = |cell: usize| f64::from(precision[seen[cell].0]).sqrt();
            let design = Small::from_fn(seen.len(), size, |cell, k| root(cell) * others[(seen[cell].0, k)]);
            let target = DVector::from_fn(seen.len(), |cell, _| {
                root(cell) * (f64::from(seen[cell].1) - others[(seen[cell].0, size)])
            });
            let innovation = &target - &design * DVector::from_vec(prior_means.row(line).to_vec());
            let covariance = (&prior + design.tr_mul(&design) / NOISE).try_inverse().unwrap();
            let mean =
                DVector::from_vec(prior_means.row(line).to_vec()) + &covariance * design.tr_mul(&innovation) / NOISE;
            let place = |k: usize| if k == 0 { size } else { k };
            for (i, j) in triangle(size) {
                assert_close(out.means.row(line)[place(i)], mean[i]);
                let at = packed(place(i).max(place(j)), place(i).min(place(j)));
                assert_close(out.shapes.row(line)[at], covariance[(i, j)]);
            }
            let error = (&target - &design * &mean).norm_squared() + (&design * &covariance).dot(&design);
            assert_close(found.error, error);
            assert_close(found.posterior_variance, prior.dot(&covariance));
            // The evidence by its definition: the density of the cells, with the line's vector integrated out.
            let marginal = &design * prior.clone().try_inverse().unwrap() * design.transpose()
                + Small::identity(seen.len(), seen.len()) * NOISE;
            let factor = marginal.cholesky().unwrap();
            let constants = 0.5 * (prior.determinant().ln() - seen.len() as f64 * NOISE.ln());
            assert_close(
                found.evidence,
                -0.5 * (factor.ln_determinant() + innovation.dot(&factor.solve(&innovation))) - constants,
            );
            total += covariance;
        }
        assert_close(covariance_sum[packed(rank, rank)], total[(rank, rank)]);
    }
}

#[test]
fn a_sampled_misfit_is_near_the_whole() {
    let lines = cells(3, 9000);
    let moments = certain_moments(&[1.0; 9000], 2).1;
    let [whole, sampled] = [1e30, f32::INFINITY].map(|variance| gather(true, &lines, 2, &moments, variance));
    assert!((sampled.misfit / whole.misfit - 1.0).abs() < 0.1);
    assert_eq!(sampled.products.flat(), whole.products.flat());
}

#[test]
fn an_outlier_counts_only_up_to_the_limit() {
    let lines = sparse(1, 1, 1.0, 0, |_, _| 1e4).map(|_, _, value| value as f32);
    let sums = gather(true, &lines, 0, &certain_moments(&[1.0], 0).1, 0.0);
    assert_close(
        sums.products.row(0)[packed(1, 1)],
        0.5 * f64::from(OUTLIER_SIGMAS).powi(2),
    );
    assert_close(sums.misfit as f32, 0.5 * f64::from(OUTLIER_SIGMAS).powi(2));
}
