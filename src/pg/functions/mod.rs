//! The SQL functions. Arguments are taken by position, in the order of `sql/targeted_mc.sql`.

mod blocks;
mod complete;
mod evaluate;
mod fit;
mod inspect;
mod predict;
mod recommend;
mod request;

use super::call::{Call, Returned, sql_function};

sql_function!("targeted_complete" => complete::complete);
sql_function!("svp_discover" => blocks::discover);
sql_function!("svp_blocks" => blocks::discover_blocks);
sql_function!("targeted_evaluate" => evaluate::evaluate);
sql_function!("targeted_fit" => fit::fit);
sql_function!("targeted_refresh" => fit::refresh);
sql_function!("targeted_refit" => fit::refit);
sql_function!("targeted_info" => inspect::info);
sql_function!("targeted_predict" => predict::predict);
sql_function!("targeted_explain" => predict::explain);
sql_function!("targeted_recommend" => recommend::recommend);
sql_function!("targeted_recommend_new" => recommend::recommend_new);
sql_function!("targeted_similar" => recommend::similar);
sql_function!("targeted_members" => blocks::stored_members);
sql_function!("targeted_blocks" => blocks::stored_blocks);
sql_function!("targeted_factors" => inspect::factors);
sql_function!("targeted_plot" => inspect::plot);
sql_function!("targeted_panic_in_worker" => panic_in_worker);

/// The extension does not declare this. The tests do, as a superuser, since no input is known to cause a panic.
fn panic_in_worker(_: &Call) -> Returned {
    super::workers::run(0, || rayon::join(|| (), || panic!("asked for by a test")))?;
    Ok(None)
}
