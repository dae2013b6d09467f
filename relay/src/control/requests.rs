//! Passes each of the sidecar's requests to the part that executes it. The reply is sent once the
//! workers have the change in force.

use std::time::Duration;

use mcx_link::{CallId, IdleTime, LinkError, Load, Reply, Request};

use super::Relay;
use super::calls::CallDefinition;
use super::link::PendingReply;
use super::reconciliation::Unconfirmed;
use super::workers::Answers;
use crate::worker::Worker;

/// How a request that was not refused gets its reply.
enum Outcome {
    /// The control thread has dealt with it alone.
    Ready(Reply),
    /// The workers have yet to execute it.
    Queued(Answers),
}

impl Relay {
    /// Does not wait for the workers, so that the next request can follow at once.
    pub(super) async fn handle(&mut self, request: Request) -> PendingReply {
        let outcome = self.execute(request).await;
        self.publish_health();
        Box::pin(async move {
            match outcome {
                Err(error) => Some(Err(error)),
                Ok(Outcome::Ready(reply)) => Some(Ok(reply)),
                Ok(Outcome::Queued(answers)) => {
                    let mut reply = Ok(Reply::Done);
                    for answer in answers {
                        match (&mut reply, answer.await.ok()?) {
                            (Ok(Reply::IdleTimes(all)), Ok(Reply::IdleTimes(more))) => {
                                all.extend(more);
                            }
                            (_, last) => reply = last,
                        }
                    }
                    Some(reply)
                }
            }
        })
    }

    async fn execute(&mut self, request: Request) -> Result<Outcome, LinkError> {
        let done = Ok(Outcome::Ready(Reply::Done));
        let workers = &self.workers;
        let answers = match request {
            Request::Load => return Ok(Outcome::Ready(Reply::Load(self.load()))),
            Request::ExportMarks => return Ok(Outcome::Ready(Reply::Marks(self.marks.export()))),
            Request::ImportMarks(marks) => {
                self.marks.import(marks, &self.health.lost_marks);
                return done;
            }
            Request::AddIndexes { key, block } => {
                self.key_chains.add_indexes(key, block);
                return done;
            }
            Request::LogFilter { new } => {
                let filter = mcx_link::log_filter::apply(new.as_deref())?;
                return Ok(Outcome::Ready(Reply::LogFilter(filter)));
            }
            Request::Drain => {
                self.drain.begin(self.calls.count());
                return done;
            }
            Request::BeginSync => {
                self.reconciliation.begin(Unconfirmed {
                    key_chains: self.key_chains.all().keys().cloned().collect(),
                    calls: self.calls.all().keys().cloned().collect(),
                });
                return done;
            }
            Request::EndSync => self.finish_reconciliation().await,
            Request::ServeUntil { monotonic_ms } => self.workers.serve_until(monotonic_ms).await,
            Request::PutRings(chains) => {
                let ids: Vec<_> = chains.iter().map(|(id, _)| id.clone()).collect();
                let answers = self.key_chains.put(workers, chains).await?;
                for id in &ids {
                    self.reconciliation.confirm_key_chain(id);
                }
                answers
            }
            Request::DeleteRing { id } => self.key_chains.delete(workers, id).await,
            Request::PutCall {
                id,
                spec,
                legs,
                ports,
            } => {
                // Even if the change is refused, the sidecar still has the call.
                self.reconciliation.confirm_call(&id);
                let definition = CallDefinition { spec, legs };
                let put = self.calls.put(workers, &self.drain, id, definition, ports);
                put.await?
            }
            Request::DeleteCall { id } => self.calls.delete(workers, id).await,
            Request::PutLeg { call, id, spec } => {
                self.calls.put_leg(workers, call, id, spec).await?
            }
            Request::DeleteLeg { call, id } => self.calls.delete_leg(workers, call, id).await?,
            Request::Floor { call, command } => {
                let sent = self.calls.send_to_call(workers, call, move |worker, call| {
                    let result = worker.engine.floor_command(call, &command)?;
                    Some(result.map(|()| Reply::Done))
                });
                sent.await?
            }
            Request::IdleTimes { call } => {
                let ask = move |worker: &mut Worker| Ok(Ok(idle_times(worker, call)));
                workers.queue_for_all(ask).await
            }
            Request::Inspect { call, legs } => {
                let sent = self.calls.send_to_call(workers, call, move |worker, call| {
                    let status = worker.engine.inspect(call, legs.as_deref())?;
                    Some(Ok(Reply::Call(status.into())))
                });
                sent.await?
            }
        };
        Ok(Outcome::Queued(answers))
    }

    /// Deletes what the sidecar no longer has, and tells it every learnt address again.
    async fn finish_reconciliation(&mut self) -> Answers {
        let stale = self.reconciliation.finish();
        for id in stale.calls {
            self.calls.delete(&self.workers, id).await;
        }
        for id in stale.key_chains {
            self.key_chains.delete(&self.workers, id).await;
        }
        self.key_chains.review_soon();
        self.sidecar.doorbell().arm();
        tracing::info!(calls = self.calls.count(), "reconciled with the sidecar");
        self.workers
            .send_to_all(|worker| {
                worker.engine.report_learnt();
                Ok(())
            })
            .await
    }

    fn load(&self) -> Load {
        Load {
            calls: self.calls.count(),
            legs: self.calls.leg_count(),
            free_calls: self.calls.room(),
            busy: (0..self.workers.count())
                .map(|worker| self.health.busy(worker))
                .fold(0.0, f32::max),
            draining: self.drain.has_begun(),
        }
    }
}

/// One worker's part of the reply: for `call` if it has that one, or for all its calls.
fn idle_times(worker: &Worker, call: Option<CallId>) -> Reply {
    let entry = |call: &CallId, idle: Duration| IdleTime {
        call: call.clone(),
        idle_ms: idle.as_millis() as u64,
    };
    let engine = &worker.engine;
    Reply::IdleTimes(match &call {
        Some(call) => {
            let idle = engine.idle_time(call).into_iter();
            idle.map(|idle| entry(call, idle)).collect()
        }
        None => {
            let all = engine.idle_times();
            all.map(|(call, idle)| entry(call, idle)).collect()
        }
    })
}
