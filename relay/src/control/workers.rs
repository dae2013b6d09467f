//! The control thread's end of the worker threads.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use mcx_core::SharedState;
use mcx_link::{LinkError, Reply};
use tokio::sync::oneshot;

use crate::Settings;
use crate::io::Steering;
use crate::worker::{Doorbell, Worker, WorkerHandle};

/// The answers that workers still owe to one request. The last one is the reply to the sidecar.
pub(super) type Answers = Vec<oneshot::Receiver<Result<Reply, LinkError>>>;

/// Every port of both address families, since an upgrade may bring calls from outside the range.
pub(super) const MAX_SOCKETS: u64 = 2 << 16;

/// The worker threads, numbered from 0. Each runs its commands in the order in which they were sent.
pub(super) struct Workers {
    handles: Vec<WorkerHandle>,
    serve_until_ms: Option<u64>,
    /// The XDP program, if the settings need one.
    pub steering: Option<Arc<Steering>>,
}

impl Workers {
    pub fn spawn(
        settings: &Settings,
        descriptor_limit: u64,
        shared: &SharedState,
        doorbell: &Arc<Doorbell>,
    ) -> Result<Self> {
        let sockets = descriptor_limit.min(MAX_SOCKETS) as u32;
        let steering = Steering::load(settings.media.xdp.as_ref(), settings.media.workers.0)?;
        let mut handles = Vec::new();
        let mut first_uring_error = None;
        for number in 0..settings.media.workers.0 {
            let (handle, uring_error) = WorkerHandle::spawn(
                number,
                settings,
                sockets,
                shared.clone(),
                doorbell.clone(),
                steering.clone(),
            )?;
            handles.push(handle);
            first_uring_error = first_uring_error.or(uring_error);
        }
        if let Some(error) = first_uring_error {
            tracing::warn!(%error, "io_uring is not available; using recvmmsg and sendmmsg");
        }
        Ok(Self {
            handles,
            serve_until_ms: None,
            steering,
        })
    }

    pub fn handles(&self) -> &[WorkerHandle] {
        &self.handles
    }

    pub fn count(&self) -> usize {
        self.handles.len()
    }

    /// The name of the first worker's I/O back end.
    pub fn backend(&self) -> &'static str {
        self.handles[0].backend
    }

    pub fn any_has_ended(&self) -> bool {
        self.handles.iter().any(WorkerHandle::has_ended)
    }

    /// Queues `command` for one worker. An I/O error from it ends that worker.
    pub async fn send_to(
        &self,
        worker: usize,
        command: impl FnOnce(&mut Worker) -> io::Result<Result<Reply, LinkError>> + Send + 'static,
    ) -> Answers {
        vec![self.handles[worker].ask(command).await]
    }

    /// Queues `command` for every worker.
    pub async fn send_to_all(
        &self,
        command: impl FnOnce(&mut Worker) -> io::Result<()> + Clone + Send + 'static,
    ) -> Answers {
        self.queue_for_all(|worker| command(worker).map(|()| Ok(Reply::Done)))
            .await
    }

    /// Runs `command` on every worker, after all that was queued before, and waits for the results.
    pub async fn run_on_all<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Worker) -> io::Result<T> + Clone + Send + 'static,
    ) -> Result<Vec<T>> {
        let mut results = Vec::with_capacity(self.count());
        for answer in self.queue_for_all(command).await {
            results.push(answer.await.context("a worker has ended")?);
        }
        Ok(results)
    }

    /// Queues `command` for every worker, and gives their answers to wait for.
    pub async fn queue_for_all<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Worker) -> io::Result<T> + Clone + Send + 'static,
    ) -> Vec<oneshot::Receiver<T>> {
        let mut answers = Vec::with_capacity(self.count());
        for handle in &self.handles {
            answers.push(handle.ask(command.clone()).await);
        }
        answers
    }

    /// Makes the workers drop every packet from this reading of `CLOCK_MONOTONIC` on. In a cluster
    /// that is the end of the node's lease, after which another node may take over its calls.
    pub async fn serve_until(&mut self, monotonic_ms: Option<u64>) -> Answers {
        self.serve_until_ms = monotonic_ms;
        let deadline = monotonic_ms.map_or(Duration::MAX, Duration::from_millis);
        self.send_to_all(move |worker| {
            worker.engine.serve_until(deadline);
            Ok(())
        })
        .await
    }

    /// The time last given to [`serve_until`](Self::serve_until).
    pub fn serve_until_ms(&self) -> Option<u64> {
        self.serve_until_ms
    }

    pub async fn stop(self) -> Result<()> {
        for handle in self.handles {
            handle.stop().await?;
        }
        Ok(())
    }
}
