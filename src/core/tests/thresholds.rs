//! A table on each side of every threshold in `plan/thresholds.rs`. The work may differ, and the error may not.

use mc_core::model::Model;
use mc_core::options::Options;
use mc_core::plan::thresholds::*;
use mc_core::plan::{Plan, Purpose, work_per_record};
use mc_core::schema::{Dataset, infer};
use mc_core::targeted::{Previous, fit, refresh};
use mc_numeric::linalg::Tall;
use mc_numeric::matrix::Csr;
use mc_numeric::random::{HashSplit, gaussian};
use mc_numeric::testing::low_rank;
use serde_json::json;

/// Rows, columns and observed cells.
type Size = (usize, usize, usize);
/// Makes a whole table of some rows and columns, from a seed.
type Kind = fn(usize, usize, u64) -> Tall;

fn tastes(rows: usize, cols: usize, seed: u64) -> Tall {
    low_rank(rows, cols, 2, seed) + gaussian(rows, cols, seed + 500) * 0.5
}

/// Two clusters, each with a pattern of its own, in skewed columns of different sizes.
fn measures(rows: usize, cols: usize, seed: u64) -> Tall {
    let (clusters, centres) = (
        [1, 2].map(|k| low_rank(rows, cols, 1, 3 * seed + k)),
        gaussian(2, cols, seed),
    );
    let noise = gaussian(rows, cols, seed + 500);
    Tall::from_shape_fn((rows, cols), |at @ (row, col)| {
        let standard = centres[(row % 2, col)] + 0.7 * clusters[row % 2][at] + 0.5 * noise[at];
        (0.25 * standard).exp() * 10f64.powi(col as i32 % 4)
    })
}

fn exact(rows: usize, cols: usize, seed: u64) -> Tall {
    low_rank(rows, cols, 2, seed)
}

/// The cells with the lowest draws, so that a larger size adds to a smaller one.
fn observe(table: &Tall, (rows, cols, cells): Size, seed: u64) -> Dataset {
    let split = HashSplit::new(seed, "observed");
    let mut draws: Vec<f64> = (0..rows * cols)
        .map(|cell| split.draw(cell / cols, cell % cols))
        .collect();
    let last = *draws.select_nth_unstable_by(cells - 1, f64::total_cmp).1;
    let of_row = |row: usize| {
        (0..cols)
            .filter(move |&col| split.draw(row, col) <= last)
            .map(move |col| (col, table[(row, col)]))
    };
    Dataset::new(Csr::collect(rows, cols, of_row))
}

/// Each model's squared error in each column's own variance, on cells that none of the datasets has.
fn errors<const N: usize>(table: &Tall, models: [&Model; N], seen: &[Dataset]) -> [f64; N] {
    let (shape, variances) = (seen[0].shape(), table.var_axis(ndarray::Axis(0), 0.0));
    let cells = (0..shape.rows.min(5000)).flat_map(|row| (0..shape.cols).map(move |col| (row, col)));
    let unseen: Vec<_> = cells
        .filter(|&(row, col)| seen.iter().all(|data| data.cells.get(row, col).is_none()))
        .collect();
    models.map(|model| {
        let square = |&(row, col): &(usize, usize)| {
            (model.estimate(row, col).value - table[(row, col)]).powi(2) / variances[col]
        };
        unseen.iter().map(square).sum::<f64>() / unseen.len() as f64
    })
}

fn assert_alike([below, above]: [f64; 2], what: impl std::fmt::Debug) {
    // An error of a hundredth of the spread is as good as none.
    let ratio = (below.sqrt() + 0.01) / (above.sqrt() + 0.01);
    assert!((1.0 / 1.1..1.1).contains(&ratio), "{what:?}: {ratio}");
}

/// `is_past` must tell the plans of the two sizes apart. Small tables are pooled over many seeds.
fn compare(kind: Kind, effort: &str, sizes: [Size; 2], is_past: impl Fn(&Plan, &Dataset) -> bool) {
    let options = Options::parse(None, None, &json!({"effort": effort})).unwrap();
    let seeds = (4000 / sizes[0].2).clamp(1, 100) as u64;
    let mut means = [0.0; 2];
    for seed in 0..seeds {
        let table = kind(sizes[1].0, sizes[1].1, seed);
        let sides = sizes.map(|size| observe(&table, size, seed));
        let plan = |data: &Dataset| Plan::new(data, &infer(data, &options).schema, &options, Purpose::Estimates);
        assert_eq!(
            sides.each_ref().map(|data| is_past(&plan(data), data)),
            [false, true],
            "{sizes:?}"
        );
        let models = sides.each_ref().map(|data| fit(data, &options, Purpose::Estimates));
        let own = errors(&table, models.each_ref(), &sides);
        means = [0, 1].map(|side| means[side] + own[side] / seeds as f64);
    }
    assert_alike(means, sizes);
}

/// Just under this many cells, and just over.
fn around(rows: usize, cols: usize, cells: f64) -> [Size; 2] {
    [(rows, cols, cells as usize - 1), (rows, cols, cells as usize + 1)]
}

#[test]
fn holding_cells_out() {
    let from = |rows, cols, cells: usize| [(rows, cols, cells - 1), (rows, cols, cells)];
    compare(tastes, "normal", from(4, 3, FEWEST_TO_SPLIT), |plan, _| {
        plan.judging.share > 0.0
    });
    for kind in [tastes, measures] {
        compare(kind, "normal", from(25, 5, FEWEST_FOR_BLOCKS), |plan, _| {
            plan.blocks.search_share > 0.0
        });
        compare(kind, "normal", from(25, 5, FEWEST_TO_CARRY_ON), |plan, _| {
            !plan.starts_afresh
        });
    }
    let (most, least) = (HELD_OUT_CELLS / MOST_HELD_OUT, HELD_OUT_CELLS / LEAST_HELD_OUT);
    compare(measures, "normal", around(400, 7, most), |plan, _| {
        plan.judging.share < MOST_HELD_OUT
    });
    compare(measures, "normal", around(800, 7, least), |plan, _| {
        plan.judging.share == LEAST_HELD_OUT
    });
    let two_folds = CELLS_IN_ALL_FOLDS as f64 / 2.0 / LEAST_HELD_OUT;
    compare(tastes, "normal", around(400, 200, two_folds), |plan, _| {
        plan.judging.folds == 1
    });
}

#[test]
fn judging_by_a_sample() {
    let is_sampled = |plan: &Plan, data: &Dataset| plan.judging.share * data.cells.cells() as f64 > plan.judging.cells;
    compare(
        tastes,
        "normal",
        around(1500, 400, JUDGING_CELLS / LEAST_HELD_OUT),
        is_sampled,
    );
    compare(
        tastes,
        "fast",
        around(1000, 400, JUDGING_CELLS_IF_FAST / LEAST_HELD_OUT),
        is_sampled,
    );
    let (cells, cols) = (CELLS_IN_JUDGING_COLUMNS / LEAST_HELD_OUT, JUDGING_COLUMNS as usize);
    compare(tastes, "normal", around(900, 2 * cols, cells), |plan, _| {
        plan.judging.columns < 1.0
    });
    let sizes = [cols, cols + 1].map(|cols| (900, cols, 320 * cols));
    compare(tastes, "normal", sizes, |plan, _| plan.judging.columns < 1.0);
}

#[test]
fn choosing_on_a_sample() {
    let is_piloted = |_: &Plan, data: &Dataset| data.excerpt(PILOT_CELLS, false, 0).is_some();
    compare(measures, "fast", around(15_000, 5, PILOT_CELLS), is_piloted);
    let tall = [0, 1].map(|more| (2 * SAMPLED_LINES + more, 3, 5 * SAMPLED_LINES));
    compare(measures, "fast", tall, |plan, _| plan.sample.is_some());
    let sparse = around(3 * SAMPLED_LINES, 3, (2 * 3 * SAMPLED_CELLS_PER_LINE) as f64);
    compare(tastes, "fast", sparse, |plan, _| plan.sample.is_some());
}

#[test]
fn local_models() {
    let has_them = |plan: &Plan, _: &Dataset| plan.records.is_ok();
    let from = |rows: usize, cols: usize| [rows - 1, rows].map(|rows| (rows, cols, rows * cols * 4 / 5));
    compare(measures, "normal", from(FEWEST_RECORDS, 6), has_them);
    compare(measures, "normal", from(RECORDS_PER_MEASURE * 20, 20), has_them);
    compare(measures, "normal", around(1000, 16, LEAST_DENSITY * 16_000.0), has_them);
    let widest = (1..)
        .take_while(|&cols| work_per_record(cols, 10) <= MOST_WORK_PER_RECORD)
        .last()
        .unwrap();
    let sizes = [widest, widest + 1].map(|cols| (450, cols, 450 * (cols - 10)));
    compare(measures, "fast", sizes, |plan, _| plan.records.is_err());
    let many = [0, 1].map(|more| (MANY_RECORDS + more, 3, 5 * MANY_RECORDS / 2));
    compare(measures, "normal", many, |plan, _| plan.starts == 2);
}

#[test]
fn exact_completion() {
    let sizes = [0, 1].map(|more| (SMALL_TABLE / 30 + more, 30, 600));
    compare(exact, "normal", sizes, |plan, _| !plan.tries_exact);
}

/// Just short of where a warm refresh turns cold, it is as good as a cold one.
/// `change` gives the table and its observed cells, for a change of some size from none to 1.
fn compare_refreshes(what: &str, change: impl Fn(f64) -> (Tall, Dataset)) {
    let (options, before) = (Options::default(), change(0.0).1);
    let model = fit(&before, &options, Purpose::Everything);
    let refreshed = |size: f64, warm: bool| {
        let data = change(size).1;
        let previous = Previous {
            model: model.clone(),
            old_numbers: before.shape().map(|&len| (0..len as u32).map(Some).collect()),
            kept_cells: data
                .cells
                .filter(|row, col, _| before.cells.get(row, col).is_some())
                .counts_across(),
            links: Vec::new(),
        };
        refresh(&data, &options, &previous, warm)
    };
    let (mut warm, mut cold) = (0.0, 1.0);
    for _ in 0..5 {
        let middle = f64::midpoint(warm, cold);
        *(if refreshed(middle, true).head.drift.is_some() {
            &mut warm
        } else {
            &mut cold
        }) = middle;
    }
    assert!(0.0 < warm && cold < 1.0, "{what}: {warm} to {cold}");
    let (table, data) = change(warm);
    let models = [true, false].map(|is_warm| refreshed(warm, is_warm));
    assert_alike(errors(&table, models.each_ref(), &[data]), (what, warm));
}

#[test]
fn refreshing() {
    let with = |table: Tall, cells: usize| (table.clone(), observe(&table, (200, 100, cells), 0));
    let base = || tastes(200, 100, 0);
    compare_refreshes("MOST_DRIFT", |size| with(base(), (8000.0 * (1.0 + size)) as usize));
    compare_refreshes("NEW_PATTERN", |size| {
        with(base() + low_rank(200, 100, 1, 7) * 0.4 * size, 8000)
    });
    compare_refreshes("STALE_ERROR", |size| with(base() + gaussian(200, 100, 7) * size, 8000));
}
