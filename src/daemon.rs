//! The life of a long-running process: logs, descriptors, the runtime and signals.

use std::time::Duration;

use anyhow::Result;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::{logs, planes::Running, settings};

/// Requests are served by the router's own threads. Two here let the mover work on one while the
/// other answers the routers.
const RUNTIME_THREADS: usize = 2;

/// SIGTERM and Ctrl-C.
pub struct Stop {
    terminate: Signal,
    interrupt: Signal,
}

impl Stop {
    pub async fn asked(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }

    /// Shuts down in order, unless a second signal asks for haste.
    pub async fn finish(&mut self, running: Running) {
        tracing::info!("stopping");
        tokio::select! {
            () = running.shutdown() => {}
            () = self.asked() => tracing::warn!("stopping at once"),
        }
    }
}

/// Starts the planes and runs them until a signal comes.
pub fn serve(
    process: &settings::Process,
    start: impl Future<Output = Result<Running>>,
) -> Result<()> {
    run(process, async |stop| {
        let running = tokio::select! {
            running = start => running?,
            () = stop.asked() => return Ok(()),
        };
        stop.asked().await;
        stop.finish(running).await;
        Ok(())
    })
}

/// Runs `work` on the main thread.
pub fn run(
    process: &settings::Process,
    work: impl AsyncFnOnce(&mut Stop) -> Result<()>,
) -> Result<()> {
    logs::start(process.log_level, process.log_format);
    raise_descriptor_limit();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(RUNTIME_THREADS)
        .thread_name("control")
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(async {
        let (terminate, interrupt) = (SignalKind::terminate(), SignalKind::interrupt());
        work(&mut Stop { terminate: signal(terminate)?, interrupt: signal(interrupt)? }).await
    });
    // A name lookup that hangs must not keep the process alive.
    runtime.shutdown_timeout(Duration::from_secs(1));
    outcome
}

/// Most systems start a process with 1,024 descriptors, and let it ask for more.
fn raise_descriptor_limit() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let current = maximum.or(Some(1 << 20));
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current, maximum }) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}
