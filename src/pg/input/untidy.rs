//! Tells the user what was untidy about a source.

use crate::pg::ids::Ids;
use crate::pg::notices::{counted, notice};
use crate::pg::text;
use crate::pg::workers::check_for_interrupts;
use hashbrown::{DefaultHashBuilder, HashMap};
use mc_core::schema::Untidy;
use mc_numeric::matrix::{Duplicates, Pair};
use std::hash::BuildHasher;
use unicode_normalization::UnicodeNormalization;

pub fn report(untidy: &Untidy, rule: Duplicates) {
    let tell = |count: usize, noun: &str, message: &str, hint: Option<&str>| {
        if count > 0 {
            notice(message.replace("{}", &counted(count, noun)), hint);
        }
    };
    tell(untidy.null_ids, "row", "skipped {} with a NULL id", None);
    tell(
        untidy.not_numbers,
        "value",
        "treated {} (NaN, empty, NA or the like) as missing",
        None,
    );
    tell(
        untidy.null_times,
        "row",
        "took {} with a NULL or infinite time to be among the earliest",
        None,
    );
    tell(
        untidy.null_weights,
        "row",
        "gave {} with a NULL weight a weight of 1",
        None,
    );
    tell(
        untidy.not_events,
        "cell",
        "left out {} whose count of events is not above zero",
        None,
    );
    let merged = format!(
        "found duplicate values for {{}}, and took their {}",
        format!("{rule:?}").to_lowercase()
    );
    tell(
        untidy.duplicated,
        "cell",
        &merged,
        Some("The option duplicates chooses mean, sum, min, max, latest or error."),
    );
}

/// Two ids that differ only in letter case or Unicode form, and how many such there are.
fn lookalikes(ids: &Ids) -> Option<(String, String, usize)> {
    let is_plain = |number: usize| {
        ids.get(number)
            .bytes()
            .iter()
            .all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase())
    };
    if (0..ids.count()).all(is_plain) {
        return None;
    }
    let hasher = DefaultHashBuilder::default();
    let mut folded = HashMap::new();
    let mut first = None;
    let mut count = 0;
    for number in 0..ids.count() {
        check_for_interrupts();
        let form: String = text::from_server(ids.get(number).bytes())
            .nfc()
            .flat_map(char::to_lowercase)
            .collect();
        if let Some(earlier) = folded.insert(hasher.hash_one(form), number) {
            first.get_or_insert((earlier, number));
            count += 1;
        }
    }
    let shown = |number: usize| text::excerpt(&ids.get(number).string());
    first.map(|(a, b)| (shown(a), shown(b), count))
}

/// Points out text ids that may be one id written in two ways.
pub fn report_ids(ids: &Pair<Ids>, symmetric: bool) {
    let axes = [&ids.rows, &ids.cols];
    let texts = || {
        axes.into_iter()
            .take(if symmetric { 1 } else { 2 })
            .filter(|ids| ids.kind.stored.is_text())
    };
    let is_padded = |bytes: &[u8]| bytes.trim_ascii().len() < bytes.len();
    let padded: usize = texts()
        .map(|ids| {
            (0..ids.count())
                .filter(|&number| is_padded(ids.get(number).bytes()))
                .count()
        })
        .sum();
    if padded > 0 {
        let hint = "Ids are compared exactly. If the spaces are not meant, use trim() in a source query.";
        notice(
            format!("found {} with spaces at the start or end", counted(padded, "id")),
            Some(hint),
        );
    }
    for (a, b, count) in texts().filter_map(lookalikes) {
        notice(
            format!(
                "found {} like another but for letter case or Unicode form, such as \"{a}\" and \"{b}\"",
                counted(count, "id")
            ),
            Some("Ids are compared exactly. If they are meant to be one, use lower(normalize(id)) in a source query."),
        );
    }
}
