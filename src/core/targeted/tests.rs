//! The whole pipeline on small matrices with known answers.

use super::*;
use crate::discover::parameters::LEAST_WORK;
use crate::model::{Model, WholeRows};
use crate::options::{Method, Options};
use crate::plan::Purpose;
use crate::schema::Dataset;
use mc_numeric::control;
use mc_numeric::linalg::Tall;
use mc_numeric::matrix::{Axis, Csr, Pair};
use mc_numeric::random::{HashSplit, gaussian};
use mc_numeric::testing::{low_rank, relative_error, seeded, sparse};
use proptest::prelude::*;
use std::collections::BTreeSet;

fn observe(truth: &Tall, share: f64, seed: u64) -> Csr<f64> {
    sparse(truth.nrows(), truth.ncols(), share, seed, |row, col| truth[(row, col)])
}

fn by_default(cells: &Csr<f64>) -> Model {
    fit(&Dataset::new(cells.clone()), &Options::default(), Purpose::Everything)
}

fn estimates(model: &Model) -> Tall {
    let Pair { rows, cols } = model.head.shape;
    Tall::from_shape_fn((rows, cols), |(row, col)| model.estimate(row, col).value)
}

fn noisy(rows: usize, cols: usize, seed: u64) -> Tall {
    low_rank(rows, cols, 3, seed) + gaussian(rows, cols, seed ^ 1) * 0.3
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn a_planted_block_is_recovered_exactly(rank in 2..9usize, height in 30..70usize, loud: bool, seed: u64) {
        let mut truth = low_rank(240, 200, rank, seed);
        let block = low_rank(height, 40, 2, seed ^ 2) * if loud { 3.0 } else { 0.7 };
        truth.slice_mut(ndarray::s![..height, ..40]).assign(&block);
        let model = by_default(&observe(&truth, 0.5, seed));
        prop_assert!(relative_error(&estimates(&model), &truth) < 1e-6);
        prop_assert_eq!((model.head.blocks.len(), model.head.background.rank()), (1, rank));
        let members = |axis| model.members(0, axis).map(|member| member.0).collect::<BTreeSet<_>>();
        prop_assert!(members(Axis::Row).into_iter().eq(0..height) && members(Axis::Col).into_iter().eq(0..40));
    }

    #[test]
    fn no_block_is_found_where_there_is_none(rank in 1..12usize, noise in 0.0..1.5, seed: u64) {
        let values = low_rank(200, 150, rank, seed) + gaussian(200, 150, seed ^ 1) * noise;
        prop_assert_eq!(by_default(&observe(&values, 0.5, seed)).head.blocks.len(), 0);
    }

    #[test]
    fn a_search_that_cuts_nothing_does_bounded_work(rank in 1..40usize, share in 0.1..1.0, outliers in 0.0..0.03, seed: u64) {
        let values = low_rank(300, 120, rank, seed) + gaussian(300, 120, seed ^ 1);
        let split = HashSplit::new(seed, "codes");
        let spoil = |row, col, value| if split.draw(row, col) < outliers { -999.0 } else { value };
        let model = by_default(&observe(&values, share, seed).map(spoil));
        prop_assume!(model.head.blocks.iter().all(|block| !block.traits.role.is_cut()));
        let log = &model.head.values().unwrap().search;
        prop_assert!(log.work <= log.background_work + 2 * LEAST_WORK, "{log:?}");
    }

    #[test]
    fn a_whole_row_of_events_gets_the_estimates_of_its_single_cells(seed: u64) {
        let cells = observe(&noisy(60, 40, seed), 0.4, seed).map(|_, _, _| 1.0);
        let model = fit(&Dataset { has_only_ones: true, ..Dataset::new(cells) }, &Options::default(), Purpose::Estimates);
        prop_assert!(model.head.is_events());
        let whole = WholeRows::new(&model);
        for row in 0..60 {
            prop_assert!((0..40).map(whole.row(row)).eq((0..40).map(|col| model.estimate(row, col))));
        }
    }

    #[test]
    fn small_exact_tables_are_completed_exactly(side in 5..14usize, two: bool, seed: u64) {
        let rank = if two && side > 7 { 2 } else { 1 };
        let truth = low_rank(side, side + 1, rank, seed) * 3.0;
        let cells = observe(&truth, 1.0, 0).filter(|row, col, _| row != col);
        prop_assert!(relative_error(&estimates(&by_default(&cells)), &truth) < 1e-8);
    }

    #[test]
    fn results_follow_the_units(power in -300..300, offset in -1e6..1e6, seed: u64) {
        let values = noisy(60, 40, seed);
        let unit = 10f64.powi(power);
        let original = by_default(&observe(&values, 0.5, seed));
        let moved = by_default(&observe(&((&values + offset) * unit), 0.5, seed));
        prop_assert!(relative_error(&(estimates(&moved) / unit - offset), &estimates(&original)) < 1e-3);
        let stddevs = [&original, &moved].map(|model| model.estimate(0, 0).stddev.unwrap());
        prop_assert!((stddevs[1] / unit / stddevs[0] - 1.0).abs() < 0.1);
    }

    #[test]
    fn outliers_do_not_spread(power in 2..300, seed: u64) {
        let truth = noisy(90, 70, seed);
        let split = HashSplit::new(seed, "outliers");
        let spoil = |row, col, value| if split.draw(row, col) < 0.003 { 10f64.powi(power) } else { value };
        let found = estimates(&by_default(&observe(&truth, 0.5, seed).map(spoil)));
        prop_assert!(relative_error(&found, &truth) < 0.25, "{}", relative_error(&found, &truth));
    }

    #[test]
    fn heavy_tails_give_bounded_estimates(cauchy: bool, seed: u64) {
        let normal = low_rank(80, 60, 3, seed);
        let values = if cauchy { normal + gaussian(80, 60, seed ^ 1) / gaussian(80, 60, seed ^ 2) } else { (normal * 3.0).exp() };
        let cells = observe(&values, 0.4, seed);
        let model = by_default(&cells);
        let largest = cells.values().iter().fold(0.0, |most: f64, value| most.max(value.abs()));
        prop_assert!(estimates(&model).iter().all(|value| value.abs() <= 2.0 * largest));
        prop_assert!(model.estimate(0, 0).stddev.unwrap().is_finite());
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn any_small_table_gives_finite_results(
        (rows, cols, share, kind) in (1..14usize, 1..14usize, 0.05..1.0, 0..5usize),
        (method, rank, blocks) in (0..3usize, prop::option::of(1..5usize), prop::option::of(0..4usize)),
        seed: u64,
    ) {
        let shape = |value: f64| [value, value.round(), 7.0, 0.0, value.signum() * f64::MAX][kind];
        let cells = observe(&gaussian(rows, cols, seed).mapv(shape), share, seed);
        prop_assume!(cells.cells() > 0);
        let mut options = Options::default();
        options.method = [Method::Targeted, Method::Paper, Method::Lmafit][method];
        options.rank = rank.filter(|&rank| rank <= rows.min(cols));
        options.blocks = blocks;
        let model = fit(&Dataset::new(cells.clone()), &options, Purpose::Everything);
        for (row, col) in (0..=rows).flat_map(|row| (0..=cols).map(move |col| (row, col))) {
            let estimate = model.estimate(row, col);
            prop_assert!(estimate.value.is_finite() && estimate.stddev.is_none_or(f64::is_finite), "{estimate:?}");
        }
        // Whatever a fit gives must also pass the checks on a stored model.
        use crate::model::codec::*;
        prop_assert_eq!(decode_head(&encode_head(&model.head), FORMAT), Ok(model.head.clone()));
        for profile in model.profiles.rows.iter().chain(&model.profiles.cols) {
            prop_assert_eq!(decode_profile(&encode_profile(profile), FORMAT, &model.head), Ok(profile.clone()));
        }
    }
}

#[test]
fn a_new_line_among_equal_ones_gets_their_value() {
    use crate::complete::bayes::{Features, Solver, project};
    use crate::plan::StoppingRule;
    let data =
        mc_numeric::matrix::Observed::from_rows(sparse(12, 9, 1.0, 0, |_, _| 4.0).map(|_, _, value| value as f32));
    let features = Features::constant(data.shape());
    let solver = Solver::new(&data, &features, 0.0);
    let mut factors = solver.biases();
    solver.iterate(&mut factors, StoppingRule::new(1e-6, 1, 50));
    let Pair { rows, cols } = &factors.sides;
    let (new, _) = project(&data.rows, &rows.population, cols, 0.01);
    assert!((crate::model::estimate(new.vector(0), cols.vector(0)) - 4.0).abs() < 1e-2);
}

#[test]
fn the_thread_count_changes_nothing() {
    let mut values = noisy(700, 300, 1);
    values
        .slice_mut(ndarray::s![..80, ..50])
        .assign(&(low_rank(80, 50, 2, 2) * 3.0));
    let cells = observe(&values, 0.3, 1);
    for method in [Method::Targeted, Method::Paper] {
        let mut options = Options::default();
        options.method = method;
        options.blocks = Some(2);
        options.max_iterations = Some(30);
        let with = |threads| {
            control::run(
                threads,
                usize::MAX,
                || fit(&Dataset::new(cells.clone()), &options, Purpose::Everything),
                |_| {},
            )
            .unwrap()
        };
        assert!(with(1) == with(3));
    }
}

#[test]
fn nor_does_it_in_the_later_stages() {
    let wave = |row: usize, col: usize| (row as f64 / 9.0 + col as f64).sin();
    let noise = noisy(900, 12, 2);
    let series = Dataset {
        coordinates: Pair {
            rows: Some((0..900).map(f64::from).collect()),
            cols: None,
        },
        ..Dataset::new(sparse(900, 12, 0.8, 1, |row, col| {
            wave(row, col) + 0.1 * noise[(row, col)]
        }))
    };
    let measures = Dataset::new(sparse(900, 12, 0.8, 1, |row, col| {
        noise[(row, col)].abs() * 10f64.powi(col as i32)
    }));
    let ratings = Dataset::new(
        observe(&noisy(500, 300, 3), 0.5, 1)
            .filter(|_, _, value| value > 0.3)
            .map(|_, _, value| value.round().min(5.0)),
    );
    let events = Dataset {
        has_only_ones: true,
        ..Dataset::new(ratings.cells.map(|_, _, _| 1.0))
    };
    for data in [series, measures, ratings, events] {
        let options = Options::default();
        let with = |threads| {
            let stored = control::run(
                threads,
                usize::MAX,
                || make_storable(fit(&data, &options, Purpose::Everything), &data, &options, None),
                |_| {},
            )
            .unwrap();
            (stored.model, stored.ranking, stored.traits)
        };
        assert!(with(1) == with(3));
    }
}
