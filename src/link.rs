//! The two ways from a router to its control plane: in memory, and over HTTP.

use std::{pin::Pin, time::Duration};

use reqwest::Method;
use slotwise_admin_api::ControlPlane;
use slotwise_router::ControlLink;
use slotwise_topology::link::{Answer, Message, PATH, Request, WATCH_WAIT_MS};

use crate::api::Api;

type Pending<'a> = Pin<Box<dyn Future<Output = Result<Answer, String>> + Send + 'a>>;

/// Short, so that a connection which died in silence is soon replaced.
const ANSWER_WAIT: Duration = Duration::from_millis(WATCH_WAIT_MS + 3000);
/// For messages that make the control plane work on backends.
const WORK_WAIT: Duration = Duration::from_secs(30);

pub struct InMemory(pub ControlPlane);

impl ControlLink for InMemory {
    fn send(&self, request: Request) -> Pending<'_> {
        Box::pin(async { self.0.link(request).await.map_err(|why| why.to_string()) })
    }
}

impl ControlLink for Api {
    fn send(&self, request: Request) -> Pending<'_> {
        let limit = match request.message {
            Message::Watch { .. } | Message::Ack(_) | Message::Load(_) | Message::Leave => {
                ANSWER_WAIT
            }
            _ => WORK_WAIT,
        };
        let request = self.request(Method::POST, PATH, limit).json(&request);
        Box::pin(async { self.json(request).await.map_err(|why| why.to_string()) })
    }
}
