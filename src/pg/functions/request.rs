//! The arguments that every fitting function shares, and the notices that follow a fit.

use crate::pg::call::Call;
use crate::pg::datum::Value;
use crate::pg::error::{Result, SqlError, counted, notice, remark};
use crate::pg::input::Matrix;
use crate::pg::store::{Recipe, TableArguments};
use crate::pg::workers;
use mc_core::model::{Head, Model};
use mc_core::options::{Method, Options};
use mc_core::plan::Purpose;
use mc_core::schema::Remark;
use mc_core::targeted::{self};
use mc_numeric::matrix::Axis;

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

/// `None`, with a notice, if there is no cell to fit.
pub fn fit_if_any(matrix: &Matrix, options: &Options, purpose: Purpose) -> Result<Option<Model>> {
    let data = &matrix.data;
    if matrix.cells() == 0 {
        notice(
            "the source is empty: it has no observed values, so nothing can be estimated",
            None,
        );
        return Ok(None);
    }
    let model = workers::run(matrix.bytes(), || targeted::fit(data, options, purpose))?;
    report_on(&model, options);
    Ok(Some(model))
}

/// As [`report_caveats`], and points out the rows and columns of which nothing is known.
pub fn report_on(model: &Model, options: &Options) {
    for axis in Axis::BOTH {
        let counts = model.profiles[axis].iter().map(|profile| profile.cells);
        report_empty_lines(&model.head, axis, counts, options);
    }
    report_caveats(&model.head, options);
}

/// Given each line's count of cells.
pub fn report_empty_lines(head: &Head, axis: Axis, counts: impl Iterator<Item = u32>, options: &Options) {
    let (empty, noun) = (
        counts.filter(|&count| count == 0).count(),
        axis.orient("row", "column").0,
    );
    if empty > 0 && options.features[axis].is_none() && head.schema.order.value != Some(axis) {
        notice(
            format!(
                "no observed values in {}; estimates there fall back on a typical {noun}",
                counted(empty, noun)
            ),
            None,
        );
    }
}

/// Says whatever should lower the user's trust in a result.
fn report_caveats(head: &Head, options: &Options) {
    if !head.converged {
        remark(Remark::on_stopping_early());
    }
    if let Some((axis, weight)) = head
        .values()
        .and_then(|values| values.stages.heaviest_means())
        .filter(|means| means.1 >= 0.5)
    {
        let noun = axis.orient("row", "column").0;
        notice(
            format!(
                "{noun} means did better than the model on held-out cells, and make up {:.0}% of each estimate",
                100.0 * weight
            ),
            Some("The table shows little pattern beyond them. targeted_evaluate compares the two."),
        );
    }
    // Sensors with their own clocks share no moment, but the order joins them.
    if head.parts > 1 && head.schema.order.value.is_none() {
        let message = format!(
            "the observed cells form {} disconnected parts, which share no row or column",
            head.parts
        );
        notice(
            message,
            Some("Estimates between parts rest on row and column averages alone."),
        );
    }
    if let Some(asked) = options
        .blocks
        .filter(|&asked| asked > head.blocks.len() && options.method != Method::Lmafit)
    {
        notice(
            format!(
                "the matrix has room for {} of the {asked} asked for",
                counted(head.blocks.len(), "block")
            ),
            None,
        );
    }
}
