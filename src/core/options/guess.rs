//! Guesses which name a wrong one was meant to be.

/// What to use for a name that is no option here, but is an argument, a setting or another library's word.
/// A guess by spelling would lead from these to an option that means something else.
pub(super) fn counterpart(key: &str) -> Option<String> {
    let argument = |name: &str| format!("Write {name} => ..., outside options, if the function has that argument.");
    Some(match key {
        "rank" | "factors" | "n_factors" | "n_components" => argument("rank"),
        "blocks" | "columns" | "order_by" | "holdout" => argument(key),
        "segments" => argument(key) + " A stored model has the options row_segments and col_segments.",
        "threads" | "n_jobs" => "Use SET targeted_mc.threads.".into(),
        "progress" => "Use SET targeted_mc.progress.".into(),
        "timeout" | "max_time" => "Use SET statement_timeout.".into(),
        "random_state" => "Use the option seed.".into(),
        _ => return None,
    })
}

/// Whether `part` is a word of `whole`, or at least three letters that start one.
fn is_part(part: &str, whole: &str) -> bool {
    let from_each_word = whole.match_indices('_').map(|(place, _)| &whole[place + 1..]);
    let is_start = |rest: &str| part.len() >= 3 && rest.starts_with(part);
    from_each_word.chain([whole]).any(is_start) || whole.split('_').any(|word| word == part && !word.is_empty())
}

/// Whether `given` could be a slip for `name`: one is part of the other but for a plural's s, or at most a third of its
/// letters are mistyped.
fn resembles(given: &str, name: &str) -> bool {
    is_part(given.trim_end_matches('s'), name)
        || is_part(name.trim_end_matches('s'), given)
        || 3 * strsim::osa_distance(given, name) <= given.chars().count()
}

/// A hint that gives `advice`, after asking whether one of the `names` was meant if any resembles `given`.
pub fn with_guess<'a>(given: &str, names: impl IntoIterator<Item = &'a str>, advice: &str) -> String {
    let given: String = given.chars().take(64).flat_map(char::to_lowercase).collect();
    let likeness = |name: &&str| strsim::jaro_winkler(&given, &name.to_lowercase());
    names
        .into_iter()
        .filter(|name| resembles(&given, &name.to_lowercase()))
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
        .map_or_else(|| advice.into(), |name| format!("Did you mean \"{name}\"? {advice}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_slips_get_a_guess() {
        let hint = |given| {
            with_guess(
                given,
                ["row", "cols", "id", "User_No", "vectors", "max_iterations", "time"],
                "See.",
            )
        };
        for (given, meant) in [
            ("rwo", "row"),
            ("no", "User_No"),
            ("item_id", "id"),
            ("columns", "cols"),
            ("VECTOR", "vectors"),
            ("max_iter", "max_iterations"),
            ("timestamp", "time"),
        ] {
            assert_eq!(hint(given), format!("Did you mean \"{meant}\"? See."));
        }
        for unrelated in ["", "s", "ve", "width", "verbose", "n_factors"] {
            assert_eq!(hint(unrelated), "See.");
        }
    }
}
