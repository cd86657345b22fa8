//! Fits a model that lasts for one call.

use super::report::report_on;
use crate::pg::error::Result;
use crate::pg::input::Matrix;
use crate::pg::notices::notice;
use crate::pg::workers;
use mc_core::model::Model;
use mc_core::options::Options;
use mc_core::plan::Purpose;
use mc_core::targeted;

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
