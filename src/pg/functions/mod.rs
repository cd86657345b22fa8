//! The SQL functions. Arguments are taken by position, in the order of `sql/targeted_mc.sql`.

mod blocks;
mod complete;
mod evaluate;
mod fill;
mod fit;
mod fit_table;
mod impute;
mod inspect;
mod one_shot;
mod plot;
mod predict;
mod recommend;
mod report;
mod request;
mod segments;
mod similar;
mod table_info;
mod update;

use super::call::{Call, Returned, sql_function};
use mc_numeric::parallel;

sql_function!("targeted_complete" => complete::complete);
sql_function!("svp_discover" => blocks::discover);
sql_function!("svp_blocks" => blocks::discover_blocks);
sql_function!("svp_explain" => blocks::explain);
sql_function!("targeted_evaluate" => evaluate::evaluate);
sql_function!("targeted_evaluate_columns" => evaluate::evaluate_columns);
sql_function!("targeted_impute" => impute::impute);
sql_function!("targeted_fit_table" => fit_table::fit_table);
sql_function!("targeted_fill" => fill::fill);
sql_function!("targeted_fill_explain" => fill::explain);
sql_function!("targeted_fit" => fit::fit);
sql_function!("targeted_refresh" => fit::refresh);
sql_function!("targeted_refit" => fit::refit);
sql_function!("targeted_info" => inspect::info);
sql_function!("targeted_predict" => predict::predict);
sql_function!("targeted_explain" => predict::explain);
sql_function!("targeted_recommend" => recommend::recommend);
sql_function!("targeted_recommend_new" => recommend::recommend_new);
sql_function!("targeted_score" => recommend::score);
sql_function!("targeted_because" => recommend::because);
sql_function!("targeted_update" => update::update);
sql_function!("targeted_evaluate_ranking" => evaluate::ranking);
sql_function!("targeted_similar" => similar::similar);
sql_function!("svp_segments" => segments::from_source);
sql_function!("targeted_segments" => segments::from_stored);
sql_function!("targeted_segment" => segments::segment);
sql_function!("targeted_segment_traits" => segments::traits);
sql_function!("targeted_members" => blocks::stored_members);
sql_function!("targeted_blocks" => blocks::stored_blocks);
sql_function!("targeted_factors" => inspect::factors);
sql_function!("targeted_plot" => plot::plot);
sql_function!("targeted_plot_labelled" => plot::labelled);
sql_function!("targeted_shard_gather" => super::shards::aggregate::gather);
sql_function!("targeted_shard_reply" => super::shards::aggregate::reply);
sql_function!("targeted_shard_scan" => super::shards::distributed::scan);
sql_function!("targeted_model_support" => super::citus::support);
sql_function!("targeted_panic_in_worker" => panic_in_worker);

/// The extension does not declare this. The tests do, as a superuser, since no input is known to cause a panic.
fn panic_in_worker(_: &Call) -> Returned {
    super::workers::run(0, || parallel::join(|| (), || panic!("asked for by a test")))?;
    Ok(None)
}
