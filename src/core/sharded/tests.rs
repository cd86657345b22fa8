//! Sharded fits beside local fits of the same cells.

use super::protocol::Answer;
use super::testing::{Entry, answer, fit_by};
use super::{Failure, Fitted, Reply, decode};
use crate::model::Model;
use crate::options::Options;
use crate::plan::Purpose;
use crate::schema::{Dataset, Reading};
use crate::targeted;
use mc_numeric::linalg::Tall;
use mc_numeric::matrix::{Csr, Duplicates};
use mc_numeric::random::{HashSplit, gaussian};
use mc_numeric::testing::{low_rank, sparse};
use serde_json::{Value, json};

const ROWS: usize = 1500;
const COLS: usize = 80;
/// This leaves a third of the rows in the sample.
const TIGHT: usize = 8 << 20;

fn sharded_options(mut given: Value) -> Options {
    given["sharded"] = true.into();
    Options::parse(None, None, &given).unwrap()
}

fn fast() -> Options {
    sharded_options(json!({"effort": "fast"}))
}

fn truth() -> Tall {
    low_rank(ROWS, COLS, 4, 1)
}

/// Every tenth row is noisier than the rest.
fn noisy_cells(noise: f64) -> Csr<f64> {
    let (truth, errors) = (truth(), gaussian(ROWS, COLS, 2));
    let scale = |row: usize| if row.is_multiple_of(10) { 3.0 * noise } else { noise };
    sparse(ROWS, COLS, 0.3, 3, |row, col| {
        truth[(row, col)] + scale(row) * errors[(row, col)]
    })
}

fn entries_of(cells: &Csr<f64>) -> Vec<Entry> {
    let of_row = |row: usize| {
        cells
            .entries(row)
            .map(move |(col, value)| (row as u32, col as u32, value, 0.0))
    };
    (0..cells.len()).flat_map(of_row).collect()
}

fn replies(entries: &[Entry], shards: u32, request: &[u8]) -> Vec<Vec<u8>> {
    let of_shard = |shard: u32| {
        let own: Vec<Entry> = entries
            .iter()
            .copied()
            .filter(|entry| entry.0 % shards == shard)
            .collect();
        answer(shard.into(), &own, request).unwrap()
    };
    (0..shards).map(of_shard).collect()
}

fn whole(Fitted { storable, rows }: Fitted) -> Model {
    let mut model = storable.model;
    model.profiles.rows = (0..model.head.shape.rows)
        .map(|row| rows.profile(&model.head, row))
        .collect();
    model
}

fn sharded(entries: &[Entry], shards: u32, memory_limit: usize, options: &Options) -> Model {
    whole(
        fit_by(|request| replies(entries, shards, request), memory_limit, options)
            .unwrap()
            .0,
    )
}

fn rmse(model: &Model) -> f64 {
    let errors = Tall::from_shape_fn((ROWS, COLS), |(row, col)| model.estimate(row, col).value) - truth();
    errors.pow2().mean().unwrap().sqrt()
}

#[test]
fn values_are_as_good_as_a_local_fit_with_any_noise_or_outliers() {
    let options = Options::default();
    let spoilt = HashSplit::new(4, "outliers");
    for (noise, outliers) in [(0.5, 0.0), (0.02, 0.0), (0.1, 0.005), (0.02, 0.02)] {
        let cells = noisy_cells(noise).map(|row, col, value| value + 4.0 * f64::from(spoilt.draw(row, col) < outliers));
        let local = targeted::fit(&Dataset::new(cells.clone()), &options, Purpose::Estimates);
        let model = sharded(&entries_of(&cells), 3, TIGHT, &sharded_options(json!({})));
        let sharding = model.head.sharding.unwrap();
        assert!(2 * sharding.sample_cells < cells.cells() && model.head.cells == cells.cells());
        let errors = [rmse(&model), rmse(&local)];
        assert!(errors[0] < 1.01 * errors[1], "{noise}: {errors:?}");
    }
}

#[test]
fn how_the_rows_are_sharded_hardly_matters_and_the_order_of_replies_not_at_all() {
    let (entries, options) = (entries_of(&noisy_cells(0.5)), sharded_options(json!({})));
    let (one, five) = (
        sharded(&entries, 1, TIGHT, &options),
        sharded(&entries, 5, TIGHT, &options),
    );
    // Shards pool covariances and end their solves apart, which can move a single estimate by some thousandths.
    let gap = |(row, col)| one.estimate(row, col).value - five.estimate(row, col).value;
    let gaps = Tall::from_shape_fn((ROWS, COLS), gap);
    assert!(gaps.pow2().mean().unwrap().sqrt() < 5e-4 && gaps.iter().all(|gap| gap.abs() < 0.02));
    let backward = |request: &[u8]| replies(&entries, 5, request).into_iter().rev().collect();
    assert!(whole(fit_by(backward, TIGHT, &options).unwrap().0) == five);
}

#[test]
fn rows_come_in_pages_of_which_a_small_shard_may_have_none() {
    let entries = entries_of(&noisy_cells(0.5));
    let mut empty_pages = 0;
    let shards = |request: &[u8]| {
        let (small, rest): (Vec<Entry>, Vec<Entry>) = entries.iter().partition(|entry| entry.0 == 0);
        let replies = vec![answer(0, &small, request).unwrap(), answer(1, &rest, request).unwrap()];
        let answer = decode::<Reply>(&replies[0]).unwrap().answer;
        empty_pages += usize::from(matches!(answer, Answer::Rows(page, _) if page.counts.is_empty()));
        replies
    };
    let paged = whole(fit_by(shards, TIGHT / 8, &fast()).unwrap().0);
    let unpaged = sharded(&entries, 2, TIGHT, &fast());
    assert!(empty_pages > 0 && paged.head.cells == entries.len() && rmse(&paged) < 1.01 * rmse(&unpaged));
}

/// Rows buy in their own fifth of the columns, some again. Column 1 sells only early, and column 2 only late.
fn purchases() -> Vec<Entry> {
    let split = HashSplit::new(5, "purchases");
    let purchase = |row: usize, k: usize| {
        let time = split.draw(row, 100 + k);
        let col = match split.draw(row, k) {
            ..0.1 => 1 + usize::from(time > 0.8),
            draw => 5 * (1 + (draw * draw * 15.0) as usize) + row % 5,
        };
        (row as u32, col as u32, 1.0, time)
    };
    (0..ROWS)
        .flat_map(|row| (0..12).map(move |k| purchase(row, k)))
        .collect()
}

#[test]
fn trend_and_repeats_are_those_of_a_local_fit_and_come_from_all_the_rows() {
    let options = sharded_options(json!({"time": "at", "repeats": true}));
    let mut entries = purchases();
    entries.sort_by_key(|entry| (entry.0, entry.1));
    let cols: Vec<u32> = entries
        .iter()
        .map(|entry| entry.1)
        .collect::<std::collections::BTreeSet<_>>()
        .into_iter()
        .collect();
    let observed = Csr::collect(ROWS, cols.len(), |row| {
        let own = entries[12 * row..][..12].iter();
        own.map(|entry| (cols.binary_search(&entry.1).unwrap(), [1.0, 1.0, entry.3]))
    });
    let reading = Reading {
        duplicates: Duplicates::Sum,
        is_events: true,
        has_weights: false,
        has_times: true,
    };
    let data = Dataset {
        has_only_ones: true,
        ..reading.merge(observed).unwrap().data
    };
    let local = targeted::fit(&data, &options, Purpose::Estimates);
    let appeals = |model: &Model| {
        model
            .profiles
            .cols
            .iter()
            .map(|col| col.appeal().unwrap().clone())
            .collect::<Vec<_>>()
    };

    let unsampled = sharded(&entries, 4, 1 << 30, &options);
    assert_eq!(unsampled.head.ranker(), local.head.ranker());
    for (own, other) in appeals(&unsampled).into_iter().zip(appeals(&local)) {
        assert!((own.share / other.share - 1.0).abs() < 1e-4 && (own.gain / other.gain - 1.0).abs() < 1e-4);
    }

    let sampled = sharded(&entries, 4, TIGHT / 4, &options);
    let ranker = sampled.head.ranker().unwrap();
    assert!(
        ranker.repeats()
            && ranker.counts_entries
            && 4 * sampled.head.sharding.unwrap().sample_cells < data.cells.cells()
    );
    let mut interactions = crate::ranking::Interactions::new(&data, true);
    interactions.clock = ranker.clock;
    let of_all = interactions.fit(ranker.settings, |_| None, 0).appeals;
    assert!(
        appeals(&sampled)
            .iter()
            .zip(&of_all)
            .all(|(own, other)| (own.share / other.share - 1.0).abs() < 1e-4)
    );
    assert!(of_all[1].share > 3.0 * of_all[0].share);
}

/// Fits the noisy cells, which `write` changes before the pass with this number, counted from 1.
fn with_writes(
    pass: usize,
    write: impl Fn(&mut Vec<Entry>),
) -> Result<(Fitted, Vec<u32>), Failure<std::convert::Infallible>> {
    let (mut entries, mut passes) = (entries_of(&noisy_cells(0.5)), 0);
    let shards = |request: &[u8]| {
        passes += 1;
        if passes == pass {
            write(&mut entries);
        }
        replies(&entries, 3, request)
    };
    fit_by(shards, TIGHT, &fast()).map(|(fitted, ids)| (fitted, ids.rows))
}

#[test]
fn rows_may_come_and_go_between_passes_and_new_columns_are_counted() {
    let undisturbed = rmse(&whole(with_writes(0, |_| ()).unwrap().0));
    for pass in 2..=4 {
        let (fitted, ids) = with_writes(pass, |entries| {
            entries
                .iter_mut()
                .filter(|entry| entry.0 < 20)
                .for_each(|entry| entry.0 += 5000);
            entries.extend([(30, 999, 1.0, 0.0), (6000, 999, 1.0, 0.0)]);
        })
        .unwrap();
        assert!(
            ids.iter()
                .copied()
                .eq((20..ROWS as u32).chain(5000..5020).chain([6000]))
        );
        assert_eq!(fitted.rows.left_out(), 2);
        let mut model = whole(fitted);
        assert_eq!(model.profiles.rows.pop().unwrap().cells, 0);
        model.profiles.rows.rotate_right(20);
        assert!(rmse(&model) < 1.02 * undisturbed);
    }
}

#[test]
fn a_source_that_is_emptied_reloaded_or_rescaled_meanwhile_gives_no_model() {
    let writes: [fn(&mut Vec<Entry>); 3] = [
        Vec::clear,
        |entries| entries.retain(|entry| entry.0 % 3 > 0),
        |entries| entries.iter_mut().for_each(|entry| entry.2 *= 20.0),
    ];
    for (pass, write) in (2..).zip(writes) {
        assert!(matches!(with_writes(pass, write), Err(Failure::Changed)));
    }
}

#[test]
fn a_row_on_two_shards_is_found_even_outside_the_sample() {
    let entries = entries_of(&noisy_cells(0.5));
    for row in 0..4 {
        let shards = |request: &[u8]| {
            let mut all = replies(&entries, 2, request);
            all.extend(answer(7, &[(row, 0, 1.0, 0.0)], request));
            all
        };
        let failure = fit_by(shards, TIGHT, &fast()).err();
        assert!(
            matches!(failure, Some(Failure::SplitRow([first, 7], id)) if first == i64::from(row % 2) && id == row.to_string())
        );
    }
}
