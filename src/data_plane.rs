//! The router's interface, until `slotwise_router` exports it.

use std::{pin::Pin, sync::Arc};

use slotwise_topology::link;

pub trait ControlLink: Send + Sync + 'static {
    #[expect(dead_code)]
    fn send(
        &self,
        request: link::Request,
    ) -> Pin<Box<dyn Future<Output = Result<link::Answer, String>> + Send + '_>>;
}

#[derive(Clone)]
pub struct Router;

impl Router {
    pub async fn start(
        _: slotwise_router::Config,
        _: Arc<dyn ControlLink>,
    ) -> anyhow::Result<Self> {
        anyhow::bail!("this build has no router yet; run `slotwise admin`")
    }
    pub fn is_ready(&self) -> bool {
        false
    }
    pub fn metrics(&self) -> String {
        String::new()
    }
    pub async fn shutdown(&self) {}
}
