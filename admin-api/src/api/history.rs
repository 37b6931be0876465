//! `GET /load/history` and `/load/heatmap`: the last hour.

use axum::{Json, extract::State};
use serde::{Deserialize, Serialize};
use slotwise_topology::{Slot, SlotRange};
use utoipa::{IntoParams, ToSchema};

use super::{Shared, extract::Query};
use crate::{
    Problem,
    load::{
        heat::{HeatColumn, Measure},
        series::{HISTORY_SECS, Point},
    },
    settings::within,
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Window {
    /// How far back to go. 300 by default.
    #[param(minimum = 1, maximum = 3600, example = 300)]
    window_secs: Option<u32>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Area {
    /// `requests` by default.
    #[param(inline)]
    measure: Option<Measure>,
    #[param(value_type = Option<u16>, maximum = 16383, example = 0)]
    first_slot: Option<Slot>,
    #[param(value_type = Option<u16>, maximum = 16383, example = 16383)]
    last_slot: Option<Slot>,
    /// The most bands to gather the slots into. 128 by default.
    #[param(minimum = 1, maximum = 1024, example = 128)]
    bands: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub struct Heatmap {
    /// 5 for a window of up to 300 seconds, and 60 beyond that.
    #[schema(example = 5)]
    step_secs: u32,
    first_slot: Slot,
    /// Slots in each band. The last may have fewer.
    #[schema(example = 128)]
    band_slots: usize,
    /// Oldest first.
    columns: Vec<HeatColumn>,
}

impl Window {
    fn seconds(&self) -> Result<u32, Problem> {
        let seconds = self.window_secs.unwrap_or(300);
        within("window_secs", seconds, 1, HISTORY_SECS).map(|()| seconds)
    }
}

/// Show requests, latency, memory and hit ratio over time
#[utoipa::path(get, path = "/load/history", tag = "load", operation_id = "show_history", params(Window),
    responses((status = 200, description = "At most 150 points, oldest first", body = Vec<Point>)))]
pub async fn history(
    State(plane): Shared,
    Query(window): Query<Window>,
) -> Result<Json<Vec<Point>>, Problem> {
    Ok(Json(plane.meter.read().series.points(window.seconds()?)))
}

/// Show the slots' traffic over time
#[utoipa::path(get, path = "/load/heatmap", tag = "load", operation_id = "show_heatmap", params(Window, Area),
    responses((status = 200, description = "The heat map", body = Heatmap)))]
pub async fn heatmap(
    State(plane): Shared,
    Query(window): Query<Window>,
    Query(area): Query<Area>,
) -> Result<Json<Heatmap>, Problem> {
    let (first_slot, last_slot) =
        (area.first_slot.unwrap_or(Slot::FIRST), area.last_slot.unwrap_or(Slot::LAST));
    let range = SlotRange::new(first_slot, last_slot).map_err(Problem::invalid)?;
    let bands = area.bands.unwrap_or(128);
    within("bands", bands, 1, 1024)?;
    let band_slots = (last_slot.index() - first_slot.index() + 1).div_ceil(bands);
    let (step_secs, steps) = plane.meter.read().heat.window(window.seconds()?);
    let measure = area.measure.unwrap_or_default();
    let columns =
        move || steps.iter().map(|step| step.column(measure, range, band_slots)).collect();
    let columns = plane.planner.compute(columns).await?;
    Ok(Json(Heatmap { step_secs, first_slot, band_slots, columns }))
}
