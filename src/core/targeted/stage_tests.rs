//! The tests that every stage in the list inherits. Each runs on the stage's own [`Stage::example`].

use super::calibrate::calibrate;
use super::problem::Problem;
use super::trial::Trial;
use super::validate::validate;
use super::with_stages::attach;
use super::{NewCell, NewRow, assemble, finish, fold_in};
use crate::holdout::Fold;
use crate::model::codec::{FORMAT, decode_head, decode_profile, encode_head, encode_profile};
use crate::model::{Factors, Fit, Model, WholeRows};
use crate::options::Options;
use crate::plan::Purpose;
use crate::schema::{Dataset, Inferred, infer};
use crate::stages::{Listed, Proposal, Stage, Stages, TERMS, Weighting, each_stage};
use crate::units::{Layout, Units};
use mc_numeric::random::{HashSplit, gaussian};

const SEEDS: std::ops::Range<u64> = 0..3;

fn problem<'a>(data: &'a Dataset, inferred: &Inferred, options: &'a Options) -> Problem<'a> {
    let units = Units::new(&data.cells, Layout::default(), options.clip());
    let mut problem = Problem::new(
        data,
        options,
        inferred.schema.with_units(None),
        units,
        Purpose::Estimates,
    );
    problem.plan.judging.folds = 1;
    problem
}

fn alone<S: Listed>(problem: &Problem) -> Stages {
    let mut stages = Stages::candidates(problem.data, &problem.schema, &problem.plan);
    assert!(
        !stages.skipped.contains_key(S::NAME),
        "{} must apply to its example",
        S::NAME
    );
    each_stage!(Other => {
        if Other::TAG != S::TAG {
            stages.skip::<Other>("it is not under test");
        }
    });
    stages
}

/// The stage's squared error on unseen cells, over that of the background, which here knows nothing.
/// The schema is that of `example`, whatever `data` holds.
fn error_ratio<S: Listed>(example: &Dataset, data: &Dataset, seed: u64) -> f64 {
    let (options, split) = (Options::default(), HashSplit::new(seed, "test"));
    let training = data.filter(|row, col| split.draw(row, col) > 0.2);
    let unseen = data.filter(|row, col| split.draw(row, col) <= 0.2);
    let problem = problem(&training, &infer(example, &options), &options);
    let blank = Fit::new(Factors::blank(data.shape(), 0.3), Vec::new());
    let mut trial = Trial::start(&problem, Fold::first(&training, &problem.schema, 0.2, &options));
    trial.fit = blank.clone();
    let mut stages = alone::<S>(&problem);
    let weighting = calibrate(&problem, &validate(&problem, &mut trial, &mut stages), false).weighting;
    let error = |model: &Model| {
        let square = |row: usize, col: usize, value: f64| {
            let time = data.times.as_ref().and_then(|times| times.get(row, col));
            let (row, col) = (model.profiles.rows.get(row), model.profiles.cols.get(col));
            (model.head.estimate_at(row, col, time).value - value).powi(2)
        };
        unseen.cells.map(square).values().iter().sum::<f64>()
    };
    let mut model = assemble::whole(&problem, &blank);
    let before = error(&model);
    attach(&mut model, &problem, &Default::default(), stages, weighting);
    error(&model) / before
}

/// Biases, and the stage with weight in every term, whether or not it helps. The first column has weights of its own.
fn with_weight<S: Listed>(data: &Dataset) -> Model {
    let options = Options::default();
    let problem = problem(data, &infer(data, &options), &options);
    let fold = Fold::first(data, &problem.schema, 0.0, &options);
    let mut fit = Trial::start(&problem, fold).into_parts().0;
    finish::on_all_cells(&problem, &mut fit, false, |_| {});
    let mut model = assemble::whole(&problem, &fit);
    let weighting = Weighting {
        pooled: [0.5; TERMS],
        axis: Some(mc_numeric::matrix::Axis::Col),
        own: vec![Some([0.25; TERMS].into())],
        spreads: None,
    };
    attach(
        &mut model,
        &problem,
        &Default::default(),
        alone::<S>(&problem),
        weighting,
    );
    assert!(S::of(&model.head.values().unwrap().stages.parameters).is_some());
    model
}

#[test]
fn each_stage_helps_on_data_made_for_it() {
    each_stage!(S => {
        for seed in SEEDS {
            let example = S::example(seed);
            let ratio = error_ratio::<S>(&example, &example, seed);
            assert!(ratio < 0.7, "{}: {ratio}", S::NAME);
        }
    });
}

#[test]
fn each_stage_does_no_harm_on_noise() {
    each_stage!(S => {
        for seed in SEEDS {
            let example = S::example(seed);
            let draws = gaussian(example.shape().rows, example.shape().cols, !seed);
            let noise = Dataset { cells: example.cells.map(|row, col, _| draws[(row, col)]), ..example.clone() };
            let ratio = error_ratio::<S>(&example, &noise, seed);
            assert!(ratio < 1.02, "{}: {ratio}", S::NAME);
        }
    });
}

#[test]
fn each_stage_survives_storage() {
    each_stage!(S => {
        let model = with_weight::<S>(&S::example(0));
        assert!(decode_head(&encode_head(&model.head), FORMAT) == Ok(model.head.clone()), "{}", S::NAME);
        for profile in model.profiles.rows.iter().chain(&model.profiles.cols) {
            assert!(decode_profile(&encode_profile(profile), FORMAT, &model.head) == Ok(profile.clone()), "{}", S::NAME);
        }
    });
}

#[test]
fn each_stage_gives_an_unchanged_row_the_same_answer() {
    each_stage!(S => {
        let data = S::example(1);
        let model = with_weight::<S>(&data);
        let (head, cols) = (&model.head, &model.profiles.cols);
        let mut squares = 0.0;
        for (row, fitted) in model.profiles.rows.iter().enumerate() {
            let cell = |(col, value): (usize, f64)| NewCell {
                slot: col as u32,
                col: &cols[col],
                value,
                weight: None,
                time: data.times.as_ref().and_then(|times| times.get(row, col)),
            };
            let again = NewRow {
                categories: Vec::new(),
                occasions: data.occasions(row),
                cells: data.cells.entries(row).map(cell).collect(),
                coordinate: data.coordinates.rows.as_ref().map(|all| all[row]),
                fitted: Some(fitted),
            };
            let updated = fold_in(head, &again).0;
            let moved = |col| head.estimate(Some(&updated), Some(col)).value - head.estimate(Some(fitted), Some(col)).value;
            squares += cols.iter().map(|col| moved(col).powi(2)).sum::<f64>();
        }
        // The row's own bias is found again under the prior of a typical row, which moves it a little.
        let moved = (squares / data.shape().area()).sqrt() / head.transform(None, None).scale.unit;
        assert!(moved < 0.05, "{}: {moved}", S::NAME);
    });
}

#[test]
fn each_stage_gives_a_whole_row_the_estimates_of_its_cells() {
    each_stage!(S => {
        let model = with_weight::<S>(&S::example(2));
        let (whole, cols) = (WholeRows::new(&model), 0..model.head.shape.cols);
        for row in 0..model.head.shape.rows {
            assert!(cols.clone().map(whole.row(row)).eq(cols.clone().map(|col| model.estimate(row, col))), "{}", S::NAME);
        }
    });
}

#[test]
fn neither_a_stage_nor_the_units_see_the_cells_that_judge_them() {
    each_stage!(S => {
        let (data, options) = (S::example(0), Options::default());
        let inferred = infer(&data, &options);
        let fold = Fold::first(&data, &inferred.schema, 0.1, &options);
        let said = |data: &Dataset| {
            let whole = problem(data, &inferred, &options);
            let on_fold = whole.on_fold(&fold);
            let validated = validate(&whole, &mut Trial::start(&on_fold, fold.clone()), &mut alone::<S>(&whole));
            let proposals: Vec<_> = validated.records.iter().map(|record| record.proposals).collect();
            assert!(proposals.iter().any(|all| all[S::SPAN].iter().any(|&own| own != Proposal::None)), "{}", S::NAME);
            (proposals, on_fold.units.shared.transform.clone())
        };
        let stretch = |row, col, value: f64| if fold.hides(row, col) { 1.1 * value + 0.1 } else { value };
        let changed = Dataset { cells: data.cells.map(stretch), ..data.clone() };
        assert!(said(&data) == said(&changed), "{}", S::NAME);
    });
}
