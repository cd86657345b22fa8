//! The arguments that every fitting function shares, and the notices that follow a fit.

use crate::matrix::Axis;
use crate::model::Model;
use crate::options::{Method, Options};
use crate::pg::call::Call;
use crate::pg::error::{Result, SqlError, counted, notice};
use crate::pg::input::{Input, Matrix};
use crate::pg::store::Recipe;
use crate::pg::workers;
use crate::targeted::{self, Detail};

impl Recipe {
    /// From the four `SOURCE` arguments, which start at `source`, and the three `FIT` ones, which start at `fit`.
    pub fn from_call(call: &Call, source: usize, fit: usize) -> Result<Self> {
        let columns = [1, 2, 3].map(|k| call.string(source + k));
        Self { source: call.required(source, "source")?.string(), columns, ..Self::default() }
            .with_fit_arguments(call, fit)
    }

    /// With the three `FIT` arguments, which start at `first`, in place of its own.
    pub fn with_fit_arguments(self, call: &Call, first: usize) -> Result<Self> {
        let options = serde_json::from_str(call.string(first + 2).as_deref().unwrap_or("{}")).map_err(|error| {
            SqlError::invalid_argument(
                format!("cannot read options: {error}"),
                "Give a flat JSON object with numbers of ordinary size.",
            )
        })?;
        Ok(Self { rank: call.int(first), blocks: call.int(first + 1), options, ..self })
    }

    /// Checks everything that can be checked without reading a row.
    pub fn check(&self) -> Result<(Input, Options)> {
        let options = Options::parse(self.rank, self.blocks, &self.options)?;
        Ok((Input::new(&self.source, &self.columns)?, options))
    }
}

/// `None`, with a notice, if there is no cell to fit.
pub fn fit_if_any(matrix: &Matrix, options: &Options, detail: Detail) -> Result<Option<Model>> {
    let cells = &matrix.cells;
    if cells.cells() == 0 {
        notice("the source is empty: it has no observed values, so nothing can be estimated", None);
        return Ok(None);
    }
    let model = workers::run(matrix.bytes(), || targeted::fit(cells, options, detail))?;
    report_caveats(&model, options);
    Ok(Some(model))
}

/// Says whatever should lower the user's trust in a result.
pub fn report_caveats(model: &Model, options: &Options) {
    let head = &model.head;
    if !head.converged {
        notice("the fit stopped before converging", Some("Raise the option max_iterations, or tolerance."));
    }
    for (axis, noun) in [(Axis::Row, "row"), (Axis::Col, "column")] {
        let empty = model.profiles[axis].iter().filter(|profile| profile.cells == 0).count();
        if empty > 0 {
            notice(
                format!(
                    "no observed values in {}; estimates there fall back on a typical {noun}",
                    counted(empty, noun)
                ),
                None,
            );
        }
    }
    if head.parts > 1 {
        let message =
            format!("the observed cells form {} disconnected parts, which share no row or column", head.parts);
        notice(message, Some("Estimates between parts rest on row and column averages alone."));
    }
    if let Some(asked) = options.blocks.filter(|&asked| asked > head.blocks.len() && options.method != Method::Lmafit) {
        notice(
            format!("the matrix has room for {} of the {asked} asked for", counted(head.blocks.len(), "block")),
            None,
        );
    }
}
