//! The arguments that every fitting function shares.

use crate::pg::call::Call;
use crate::pg::datum::Value;
use crate::pg::error::{Result, SqlError};
use crate::pg::store::{Recipe, TableArguments};

impl Recipe {
    /// From the four `SOURCE` arguments, which start at `first`.
    pub fn of_source(call: &Call, first: usize) -> Result<Self> {
        Ok(Self {
            source: call.required(first, "source")?.string(),
            columns: [1, 2, 3].map(|k| call.string(first + k)),
            ..Self::default()
        })
    }

    /// From the `SOURCE` arguments, and the three `FIT` ones, which start at `fit`.
    pub fn from_call(call: &Call, source: usize, fit: usize) -> Result<Self> {
        Self::of_source(call, source)?.with_fit_arguments(call, fit)
    }

    /// With the three `FIT` arguments, which start at `first`, in place of its own.
    pub fn with_fit_arguments(self, call: &Call, first: usize) -> Result<Self> {
        Ok(Self {
            rank: call.int(first),
            blocks: call.int(first + 1),
            options: Self::options_of(call, first + 2)?,
            ..self
        })
    }

    /// Sets the effort to thorough, if none is given and the method has such an effort. Says whether it did.
    pub fn default_to_thorough(&mut self) -> bool {
        let applies = |options: &&mut serde_json::Map<String, serde_json::Value>| {
            let is_left_out = |key: &str| options.get(key).is_none_or(serde_json::Value::is_null);
            is_left_out("effort")
                && (is_left_out("method") || options["method"] == "targeted")
                && options.get("sharded") != Some(&true.into())
        };
        let options = self.options.as_object_mut().filter(applies);
        options
            .map(|options| options.insert("effort".into(), "thorough".into()))
            .is_some()
    }

    /// The argument `options`.
    pub fn options_of(call: &Call, position: usize) -> Result<serde_json::Value> {
        serde_json::from_str(call.string(position).as_deref().unwrap_or("{}")).map_err(|error| {
            SqlError::invalid_argument(
                format!("cannot read options: {error}"),
                "Give a flat JSON object with numbers of ordinary size.",
            )
        })
    }
}

impl TableArguments {
    /// From the arguments `columns` and `order_by`, which start at `first`.
    pub fn of(call: &Call, first: usize) -> Self {
        let names = call.value(first).and_then(Value::elements);
        Self {
            columns: names.map(|names| names.into_iter().flatten().map(Value::string).collect()),
            order_by: call.string(first + 1),
        }
    }
}
