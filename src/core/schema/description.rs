//! The description of a dataset that a model is fitted by, and stored with.

use super::{ColumnKind, Finding};
use mc_numeric::matrix::Axis;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::collections::BTreeMap;

/// What the data is.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Schema {
    /// A cell says that something happened, and not how much.
    pub events: Finding<bool>,
    /// The values are on one rating scale, where a row's own level is its generosity and not its taste.
    pub ratings: Finding<bool>,
    /// The axis whose lines each have units of their own.
    pub units: Finding<Option<Axis>>,
    /// The axis along which neighbouring values are alike.
    pub order: Finding<Option<Axis>>,
    /// How many columns are of each kind.
    pub column_kinds: BTreeMap<ColumnKind, usize>,
}

/// Something that the user should know of how the data was read.
#[derive(Debug, Clone, PartialEq)]
pub struct Remark {
    pub message: String,
    pub hint: String,
}

impl Remark {
    /// On a fit that has not converged.
    pub fn on_stopping_early() -> Self {
        Self {
            message: "the fit stopped before converging".into(),
            hint: "Raise the option max_iterations, or tolerance.".into(),
        }
    }

    /// On a value that looks like a code for "missing". `place` says where it is, after a space, or is empty.
    pub(super) fn on_code(code: f64, place: &str) -> Self {
        Self {
            message: format!(
                "the value {code}{place} is repeated far from the others, and looks like a code for \"missing\""
            ),
            hint: format!(r#"If it is one, pass options => '{{"missing": [{code}]}}'."#),
        }
    }
}

/// A finding in the words of the options.
struct Shown<'a> {
    subject: &'static str,
    value: Value,
    looks_like: Option<Value>,
    reason: &'a str,
}

impl<T: Copy> Finding<T> {
    fn shown(&self, subject: &'static str, word: impl Fn(T) -> Value) -> Shown<'_> {
        Shown {
            subject,
            value: word(self.value),
            looks_like: self.looks_like.map(word),
            reason: &self.reason,
        }
    }
}

impl Schema {
    /// Of values that share their units and have no order, all for one reason.
    pub fn of_values(reason: &str) -> Self {
        Self {
            events: Finding::new(false, reason),
            ratings: Finding::new(false, reason),
            units: Finding::new(None, reason),
            order: Finding::new(None, reason),
            column_kinds: BTreeMap::new(),
        }
    }

    /// With the units that held-out cells chose, where the values left doubt.
    pub fn with_units(&self, axis: Option<Axis>) -> Self {
        let mut settled = self.clone();
        if axis != self.units.value {
            let reason = format!("{}, but units of their own did no better", self.units.reason);
            settled.units = Finding::new(axis, reason);
        } else if axis.is_some() {
            settled.ratings = Finding::new(false, "the values are not on one scale");
        }
        settled
    }

    fn shown(&self) -> [Shown<'_>; 4] {
        let named = |axis: Option<Axis>, cols: &'static str| axis.map(|axis| json!(axis.orient("rows", cols).0));
        [
            self.events
                .shown("feedback", |events| json!(if events { "events" } else { "values" })),
            self.ratings.shown("ratings", Value::Bool),
            self.units
                .shown("units", |axis| named(axis, "columns").unwrap_or(json!("shared"))),
            self.order
                .shown("ordered", |axis| named(axis, "cols").unwrap_or(json!(false))),
        ]
    }

    /// As `targeted_info` gives it.
    pub fn to_json(&self) -> Value {
        let mut all = json!({"column_kinds": self.column_kinds});
        for shown in self.shown() {
            all[shown.subject] = json!({"value": shown.value, "reason": shown.reason});
            if let Some(other) = shown.looks_like {
                all[shown.subject]["looks_like"] = other;
            }
        }
        all
    }

    /// What a refresh found to differ from the `stored` schema.
    pub fn changes_since(&self, stored: &Self) -> Vec<Remark> {
        let remark = |(now, then): (Shown, Shown)| match now.looks_like {
            Some(other) => Some(Remark {
                message: format!(
                    "the source now suggests \"{0}\": {other}, but the model keeps {1}",
                    now.subject, now.value
                ),
                hint: "If the data has changed its meaning, run targeted_refit with the model's options.".into(),
            }),
            None => (now.value != then.value).then(|| Remark {
                message: format!(
                    "the model now has \"{}\": {} in place of {}, since {}",
                    now.subject, now.value, then.value, now.reason
                ),
                hint: "To fix the choice, give the option of that name to targeted_refit.".into(),
            }),
        };
        self.shown()
            .into_iter()
            .zip(stored.shown())
            // Whether they are ratings follows from the units, and has no option.
            .filter(|(now, _)| now.subject != "ratings" || now.looks_like.is_some())
            .filter_map(remark)
            .collect()
    }
}
