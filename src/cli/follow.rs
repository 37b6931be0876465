//! Follows a migration with a progress bar. It runs in the control plane, whatever happens here.

use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use slotwise_admin_api::model::{Migration, MigrationState};
use tokio::{
    signal::unix::{SignalKind, signal},
    time::sleep,
};

use super::{
    migrations::summary,
    print::{self, note, number, plain},
    session::{Answer, Session},
};
use crate::exit::Exit;

const POLL: Duration = Duration::from_millis(200);
/// Long enough for a control plane to be restarted.
const SILENCE_LIMIT: Duration = Duration::from_secs(60);
/// Between the lines that stand in for the bar where there is no terminal.
const LINE_INTERVAL: Duration = Duration::from_secs(10);

pub async fn follow(session: &Session, started: Answer<Migration>) -> Result<Exit> {
    let id = started.value.id;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let style = ProgressStyle::with_template("{bar:24} {percent:>3}%  {wide_msg}")?;
    let bar = ProgressBar::new(started.value.slots_total).with_style(style);
    if !started.value.state.is_finished() {
        note(format_args!("Following migration {id}. Ctrl-C leaves it running."));
    }
    let ended = tokio::select! {
        ended = until_its_end(session, started, &bar) => Some(ended),
        _ = interrupt.recv() => None,
    };
    bar.finish_and_clear();
    let Some(ended) = ended else {
        note(format_args!(
            "Migration {id} is still running. `slotwise migration follow {id}` follows it again, \
             and `slotwise migration cancel {id}` stops it."
        ));
        return Ok(Exit::Interrupted);
    };
    let ended = ended?;
    session.show(&ended, summary);
    Ok(if ended.value.state == MigrationState::Done { Exit::Success } else { Exit::Failure })
}

async fn until_its_end(
    session: &Session,
    mut latest: Answer<Migration>,
    bar: &ProgressBar,
) -> Result<Answer<Migration>> {
    let path = format!("/migrations/{}", latest.value.id);
    let (mut heard, mut printed) = (Instant::now(), Instant::now());
    bar.set_message(progress(&latest.value));
    while !latest.value.state.is_finished() {
        bar.set_position(latest.value.slots_moved);
        if bar.is_hidden() && printed.elapsed() > LINE_INTERVAL {
            printed = Instant::now();
            note(bar.message());
        }
        sleep(POLL).await;
        match session.get(&path).await {
            Ok(answer) => {
                (latest, heard) = (answer, Instant::now());
                bar.set_message(progress(&latest.value));
            }
            Err(error)
                if Exit::of(&error) == Exit::Unreachable && heard.elapsed() < SILENCE_LIMIT =>
            {
                bar.set_message("waiting for the control plane");
            }
            Err(error) => return Err(error),
        }
    }
    Ok(latest)
}

fn progress(migration: &Migration) -> String {
    let Migration { slots_moved, slots_total, keys_moved, .. } = *migration;
    let manner = match (migration.state, &migration.error, migration.seconds_left) {
        (MigrationState::Running, Some(error), _) => format!("retrying: {}", plain(error)),
        (MigrationState::Running, None, Some(left)) => format!(
            "{} keys/s, {} left",
            number(migration.keys_per_sec as u64),
            print::time((left * 1000.0) as u64)
        ),
        (state, ..) => state.name().into(),
    };
    let (moved, total) = (number(slots_moved), number(slots_total));
    format!("{moved} of {total} slots, {}; {manner}", print::counted(keys_moved, "key"))
}
