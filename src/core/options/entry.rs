//! Reads one option's value, or says what it should have been.

use super::{Clip, InvalidOption, invalid, with_guess};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

/// One key of the options object, with its value.
pub(super) struct Entry<'a>(pub &'a str, pub &'a Value);

impl Entry<'_> {
    pub(super) fn refuse<T>(&self, hint: String) -> Result<T, InvalidOption> {
        invalid(format!("invalid value {} for \"{}\"", self.1, self.0), hint)
    }

    pub(super) fn choice<T: DeserializeOwned>(&self, names: &[&str]) -> Result<T, InvalidOption> {
        self.1
            .as_str()
            .and_then(|name| serde_json::from_value(name.into()).ok())
            .map_or_else(
                || {
                    let advice = format!("The choices are: {}.", names.join(", "));
                    self.refuse(with_guess(
                        self.1.as_str().unwrap_or_default(),
                        names.iter().copied(),
                        &advice,
                    ))
                },
                Ok,
            )
    }

    pub(super) fn number(&self, least: f64, most: f64, whole: bool) -> Result<f64, InvalidOption> {
        let allowed = |number: f64| if whole { number.round() } else { number }.clamp(least, most);
        let kind = if whole { "a whole number" } else { "a number" };
        let range = format!("Give {kind} from {} to {}", shown(least), shown(most));
        match self.1.as_f64() {
            Some(number) if allowed(number) == number => Ok(number),
            Some(number) => self.refuse(format!("{range}; the nearest is {}.", shown(allowed(number)))),
            None => self.refuse(format!("{range}, without quotes.")),
        }
    }

    pub(super) fn count(&self, least: usize, most: usize) -> Result<usize, InvalidOption> {
        self.number(least as f64, most as f64, true)
            .map(|number| number as usize)
    }

    pub(super) fn seed(&self) -> Result<u64, InvalidOption> {
        let bits = self.1.as_u64().or(self.1.as_i64().map(i64::cast_unsigned));
        bits.map_or_else(|| self.refuse("Give a whole number that fits in 64 bits.".into()), Ok)
    }

    pub(super) fn flag(&self) -> Result<bool, InvalidOption> {
        self.1
            .as_bool()
            .map_or_else(|| self.refuse("Give true or false, without quotes.".into()), Ok)
    }

    pub(super) fn text(&self, what: &str) -> Result<Option<String>, InvalidOption> {
        self.1.as_str().map_or_else(
            || self.refuse(format!("Give {what}, in quotes.")),
            |text| Ok(Some(text.into())),
        )
    }

    pub(super) fn names(&self) -> Result<Vec<String>, InvalidOption> {
        let names = self
            .1
            .as_str()
            .map(|one| vec![one.into()])
            .or_else(|| Vec::deserialize(self.1).ok());
        names.map_or_else(
            || self.refuse(r#"Give a list of the names of columns, such as ["device"]."#.into()),
            Ok,
        )
    }

    pub(super) fn numbers(&self) -> Result<Vec<f64>, InvalidOption> {
        let numbers = self
            .1
            .as_f64()
            .map(|one| vec![one])
            .or_else(|| Vec::deserialize(self.1).ok());
        numbers.map_or_else(|| self.refuse("Give a list of numbers, such as [-999].".into()), Ok)
    }

    pub(super) fn clip(&self) -> Result<Clip, InvalidOption> {
        match (self.1, <(f64, f64)>::deserialize(self.1)) {
            (Value::String(word), _) if word == "auto" => Ok(Clip::Auto),
            (Value::Bool(false), _) => Ok(Clip::Off),
            (_, Ok((low, high))) if low <= high => Ok(Clip::Range(low, high)),
            _ => self.refuse("Give \"auto\", false, or [low, high] with low no greater than high.".into()),
        }
    }
}

fn shown(number: f64) -> String {
    if number != 0.0 && number.abs() < 1e-4 {
        format!("{number:e}")
    } else {
        number.to_string()
    }
}
