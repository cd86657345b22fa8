//! Feeds mutated input to the decoders of models and of requests to shards, and to the option and number parsers.
//! `make fuzz` runs it for longer.
//!
//! A failure prints the case's seed. Add that seed to `KEPT`, and it is run every time.

mod tables;

use mc_core::features::{Categories, Feature};
use mc_core::model::codec::{self, Generation};
use mc_core::model::{Head, Model, Seen, plot::Plot};
use mc_core::number;
use mc_core::options::{KEYS, Options};
use mc_core::plan::Purpose;
use mc_core::schema::{Dataset, Occasion};
use mc_core::sharded;
use mc_core::sharded::testing::{answer, fit_by};
use mc_core::targeted::{NewCell, NewRow, fit, fold_in, make_storable};
use mc_numeric::matrix::{Axis, Csr, Pair};
use mc_numeric::random;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use serde_json::{Value, json};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

const KEPT: [u64; 0] = [];
const USUAL_CASES: u64 = 3000;

fn fuzz(case: impl Fn(&mut Pcg64Mcg)) {
    let seconds = std::env::var("FUZZ_SECONDS").map_or(0, |seconds| seconds.parse().unwrap());
    let (started, budget) = (Instant::now(), Duration::from_secs(seconds));
    for seed in KEPT
        .into_iter()
        .chain((0..).take_while(|&seed| seed < USUAL_CASES || started.elapsed() < budget))
    {
        assert!(
            catch_unwind(AssertUnwindSafe(|| case(&mut Pcg64Mcg::seed_from_u64(seed)))).is_ok(),
            "seed {seed}"
        );
    }
}

/// As [`fuzz`], for a `case` that gives up where its input is refused. Some must get to the end, or little is tested.
fn fuzz_past_refusals(case: impl Fn(&mut Pcg64Mcg) -> Option<()>) {
    let finished = std::cell::Cell::new(0);
    fuzz(|random| finished.set(finished.get() + u64::from(case(random).is_some())));
    assert!(finished.get() > USUAL_CASES / 100, "{}", finished.get());
}

fn mutate_bytes(mut bytes: Vec<u8>, random: &mut Pcg64Mcg) -> Vec<u8> {
    for _ in 0..random.random_range(1..4) {
        let at = random.random_range(0..=bytes.len());
        match random.random_range(0..8) {
            0 => bytes.truncate(at),
            1 => drop(bytes.splice(at..at, [0xff; 9].into_iter().take(random.random_range(1..10)))),
            _ => bytes.get_mut(at).into_iter().for_each(|byte| *byte = random.random()),
        }
    }
    bytes
}

fn odd_value(random: &mut Pcg64Mcg) -> Value {
    let choices = json!([
        null, true, false, 0, 1, -1, 3, 0.5, 1e-320, 1e-38, 1e38, 1e99, -1e99, 1e308, 4294967295u32, u64::MAX, i64::MIN,
        "", "auto", "paper", "fast", "é\u{0}", [], [5, 1], [1, 5], [[]], {}, {"paper": null}
    ]);
    choices.as_array().unwrap().choose(random).unwrap().clone()
}

fn mutate_json(value: &mut Value, random: &mut Pcg64Mcg) {
    let mut children: Vec<&mut Value> = match value {
        Value::Array(items) => items.iter_mut().collect(),
        Value::Object(fields) => fields.values_mut().collect(),
        _ => Vec::new(),
    };
    if children.is_empty() || random.random_ratio(1, 20) {
        *value = odd_value(random);
    } else {
        mutate_json(children.swap_remove(random.random_range(0..children.len())), random);
    }
}

fn use_in_every_way(model: &Model) {
    let (head, row, cols) = (&model.head, &model.profiles.rows[0], &model.profiles.cols);
    let cell = |slot: u32, value| NewCell {
        slot,
        col: &cols[slot as usize],
        value,
        weight: None,
        time: None,
    };
    let again = NewRow {
        categories: vec![(0, 1.0)],
        cells: vec![cell(0, 4.0), cell(1, -1e300), cell(2, 0.5)],
        occasions: [0, 1, 1, 2]
            .map(|col| Occasion {
                col,
                value: 1e300,
                weight: 2.0,
                time: Some(5.0),
            })
            .to_vec(),
        coordinate: Some(0.0),
        fitted: Some(row),
    };
    let newcomer = fold_in(head, &again).0;
    for (row, col) in [Some(row), Some(&newcomer), None]
        .into_iter()
        .flat_map(|row| cols.iter().map(move |col| (row, Some(col))))
    {
        let estimate = head.estimate(row, col);
        assert!(estimate.value.is_finite() && estimate.stddev.is_none_or(f64::is_finite));
        assert!((0.0..=1.0).contains(&head.liking(row, col)));
    }
    assert!(
        head.similar(Axis::Col, cols, &cols[0], 5)
            .iter()
            .all(|(_, cosine)| cosine.abs() <= 1.0)
    );
    assert!(
        Plot::new(model)
            .svg("model", |_, line| line.to_string())
            .ends_with("</svg>\n")
    );
}

fn small_table() -> Csr<f64> {
    let values = &random::gaussian(20, 2, 1).dot(&random::gaussian(2, 12, 2)) + random::gaussian(20, 12, 3) * 0.2;
    Csr::collect(20, 12, |row| values.row(row).into_iter().copied().enumerate())
}

#[test]
fn whatever_a_shard_is_sent_it_answers_or_refuses() {
    let (cells, mut requests) = (small_table(), Vec::new());
    let entries: Vec<_> = (0..20)
        .flat_map(|row| {
            cells
                .entries(row)
                .map(move |(col, value)| (row as u32, col as u32, value, value))
        })
        .collect();
    let events: Vec<_> = entries
        .iter()
        .filter(|entry| entry.2 > 0.0)
        .map(|&(row, col, _, time)| (row, col, 1.0, time))
        .collect();
    let options = Options::parse(None, None, &json!({"sharded": true, "time": "at"})).unwrap();
    for own in [&entries, &events] {
        let shard = |request: &[u8]| {
            requests.push(request.to_vec());
            vec![answer(0, own, request).unwrap()]
        };
        fit_by(shard, 1 << 30, &options).unwrap();
    }
    fuzz_past_refusals(|random| {
        let reply = answer(
            0,
            &entries,
            &mutate_bytes(requests.choose(random).unwrap().clone(), random),
        )?;
        assert!(sharded::decode::<sharded::Reply>(&reply).is_ok());
        Some(())
    });
}

/// With blocks; with local models; with series across the rows and along them; and with times and features.
fn models_with_every_stage() -> Vec<Model> {
    let draws = random::gaussian(200, 12, 5);
    let table = |rows: usize, value: &(dyn Fn(usize, usize) -> f64 + Sync)| {
        let holes = |row: usize| (0..12).filter(move |col| !(7 * row + col).is_multiple_of(9));
        Csr::collect(rows, 12, |row| holes(row).map(move |col| (col, value(row, col))))
    };
    let clustered = table(200, &|row, col| {
        draws[(row % 5, col)].signum() * draws[(row, 0)].abs() + 0.1 * draws[(row, col)]
    });
    let walks = table(40, &|row, col| (0..=row).map(|step| draws[(step, col)]).sum());
    let mut moods = Dataset::new(table(60, &|row, col| draws[(row, (row + col) % 3)]));
    moods.times = Some(moods.cells.map(|row, col, _| ((row + col) % 3 * 1000 + col) as f64));
    moods.features.cols = Some(random::gaussian(12, 2, 6));
    [
        (Dataset::new(small_table()), Some(2), json!({"row_segments": 2})),
        (Dataset::new(clustered), None, json!({})),
        (Dataset::new(walks.transposed()), None, json!({"ordered": "cols"})),
        (Dataset::new(walks), None, json!({"ordered": "rows"})),
        (moods, None, json!({})),
        (shop(), None, json!({"feedback": "events", "repeats": true})),
    ]
    .into_iter()
    .map(|(data, blocks, options)| {
        let options = Options::parse(None, blocks, &options).unwrap();
        make_storable(fit(&data, &options, Purpose::Everything), &data, &options, None).model
    })
    .collect()
}

/// Events with times and features. The last row and the last column have only features.
fn shop() -> Dataset {
    let chosen =
        |row: usize| (0..11).filter(move |col| row < 59 && col % 3 == row % 3 && !(row + col).is_multiple_of(5));
    let mut shop = Dataset::new(Csr::collect(60, 12, |row| chosen(row).map(|col| (col, 2.0))));
    shop.times = Some(shop.cells.map(|row, col, _| (row * col % 17) as f64));
    shop.categories = Pair::from_fn(|axis| {
        let lines = shop.shape()[axis];
        Categories::of(
            &[Feature::Categories(
                (0..lines as u32).map(|line| (line, line % 3)).collect(),
            )],
            axis,
            lines,
        )
    });
    shop
}

/// Changes its JSON as JSON, or its stages' sections as bytes.
fn mutate_head(head: &Head, random: &mut Pcg64Mcg) -> Vec<u8> {
    let record = codec::encode_head(head);
    let ((tag, own), sections) = postcard::take_from_bytes::<(u8, &[u8])>(&record).unwrap();
    let mut own: Value = serde_json::from_slice(own).unwrap();
    (0..random.random_range(0..3)).for_each(|_| mutate_json(&mut own, random));
    let sections = if random.random_ratio(1, 3) {
        mutate_bytes(sections.to_vec(), random)
    } else {
        sections.to_vec()
    };
    [codec::encode_packed(&(tag, codec::encode_json(&own))), sections].concat()
}

#[test]
fn whatever_the_decoder_accepts_is_safe_to_use() {
    let models = models_with_every_stage();
    fuzz_past_refusals(|random| {
        let model = models.choose(random).unwrap();
        let head = codec::decode_head(&mutate_head(&model.head, random), codec::FORMAT).ok()?;
        if let Ok(seen) = codec::decode_seen(
            &mutate_bytes(
                codec::encode_seen(&Seen {
                    cols: vec![0, 3, 11],
                    weights: vec![255, 9, 0],
                    disliked: vec![2],
                    counts: vec![1.0, 0.5, 7.0],
                    categories: vec![(0, 1.0)],
                }),
                random,
            ),
            random.random_range(2..=codec::FORMAT),
            &head,
        ) {
            assert!(seen.entries().all(|(col, _)| (col as usize) < head.shape.cols));
            let appeals: Vec<_> = model.profiles.cols.iter().filter_map(|col| col.appeal()).collect();
            let appeals = codec::decode_appeals(
                &mutate_bytes(codec::encode_packed(&appeals), random),
                codec::FORMAT,
                &head,
            );
            if let (Some(ranker), Ok(appeals)) = (head.ranker(), appeals) {
                let row = ranker.chooser(&seen, |col| appeals[col as usize].categories());
                let chances = ranker.chances(&row, |_| &[(0, 0.5)], &appeals);
                assert!(chances.iter().all(|chance| (0.0..=1.0).contains(chance)));
                assert_eq!(ranker.pushes(&row, 0, |_| 0.5, &appeals).len(), seen.cols.len());
            }
        }
        if let Ok(links) = codec::decode_links(
            &mutate_bytes(codec::encode_links(&[(1, 0.5), (11, -0.1)]), random),
            &head,
        ) {
            assert!(
                links
                    .iter()
                    .all(|&(col, strength)| (col as usize) < head.shape.cols && strength.is_finite())
            );
        }
        let generation = Generation::new(7);
        let sealed = generation.seal((1, 0), b"payload".to_vec());
        let changed = mutate_bytes(sealed.clone(), random);
        assert_eq!(generation.unseal((1, 0), &changed).is_ok(), changed == sealed);
        let label = mutate_bytes(generation.label(), random);
        assert_eq!(
            Generation::from_label(&label) == Ok(generation),
            label == generation.label()
        );

        let mut profiles = model.profiles.clone();
        for profile in profiles.rows.iter_mut().chain(&mut profiles.cols) {
            let sound = codec::encode_profile(profile);
            let decoded = codec::decode_profile(&mutate_bytes(sound.clone(), random), codec::FORMAT, &head);
            *profile = decoded
                .or_else(|_| codec::decode_profile(&sound, codec::FORMAT, &head))
                .ok()?;
        }
        use_in_every_way(&Model { head, profiles });
        Some(())
    });
}

#[test]
fn options_are_accepted_in_range_or_refused_with_a_hint() {
    fuzz(|random| {
        let key = KEYS.choose(random).unwrap().as_bytes().to_vec();
        let key = if random.random_ratio(1, 5) {
            mutate_bytes(key, random)
        } else {
            key
        };
        let object = json!({String::from_utf8_lossy(&key): odd_value(random)});
        let mut argument = || {
            *[None, None, Some(0), Some(2), Some(i32::MIN), Some(i32::MAX)]
                .choose(random)
                .unwrap()
        };
        match Options::parse(argument(), argument(), &object) {
            Ok(options) => {
                assert!(options.rank != Some(0) && options.vectors() >= 1 && options.max_rank() >= 1);
                assert!(
                    options
                        .tolerance
                        .is_none_or(|tolerance| tolerance > 0.0 && tolerance < 1.0)
                );
            }
            Err(refusal) => assert!(!refusal.message.is_empty() && refusal.hint.ends_with('.')),
        }
    });
}

#[test]
fn numbers_are_read_exactly_or_not_at_all() {
    let pieces = [
        "0", "1", "9", ".", ",", "e", "E", "-", "+", " ", "\u{2212}", "\u{a0}", "inf", "NaN", "n/a", "'", "é", "400",
    ];
    fuzz(|random| {
        let number = f64::from_bits(random.random());
        if number.is_finite() {
            assert_eq!(number::parse(&format!(" {number:e} ")), Ok(number));
        }
        let text: String = (0..random.random_range(0..7))
            .map(|_| *pieces.choose(random).unwrap())
            .collect();
        if let Some(read) = number::parse(&text).ok().filter(|read| !read.is_nan()) {
            assert_eq!(text.trim().replace('\u{2212}', "-").parse(), Ok(read), "{text}");
        }
    });
}
