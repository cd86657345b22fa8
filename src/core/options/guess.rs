//! Guesses which name a wrong one was meant to be.

/// Whether `given` could be a slip for `name`: one holds the other, or at most a third of its letters are mistyped.
fn resembles(given: &str, name: &str) -> bool {
    let holds = |whole: &str, part: &str| part.len() > 1 && whole.contains(part);
    holds(name, given) || holds(given, name) || 3 * strsim::osa_distance(given, name) <= given.chars().count()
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
        let hint = |given| with_guess(given, ["row", "Item_ID", "vectors", "max_iterations", "time"], "See.");
        for (given, meant) in [
            ("rwo", "row"),
            ("id", "Item_ID"),
            ("VECTOR", "vectors"),
            ("max_iter", "max_iterations"),
            ("timestamp", "time"),
        ] {
            assert_eq!(hint(given), format!("Did you mean \"{meant}\"? See."));
        }
        for unrelated in ["", "x", "verbose", "n_factors"] {
            assert_eq!(hint(unrelated), "See.");
        }
    }
}
