//! A thread that does the writing for another, which must never hang on a disk.

use std::io;
use std::sync::mpsc::{self, Receiver};
use std::thread::{self, JoinHandle};

type Job<T> = Box<dyn FnOnce(&mut T) + Send>;

/// Owns a file of type `T` on a thread of its own, and runs jobs on it in their order.
pub struct Worker<T> {
    /// `None` once the thread has been told to end, or is left alone.
    jobs: Option<mpsc::Sender<Job<T>>>,
    thread: Option<JoinHandle<()>>,
}

impl<T: Send + 'static> Worker<T> {
    pub fn spawn(name: &str, mut file: T) -> io::Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job<T>>();
        let run = move || queue.into_iter().for_each(|job| job(&mut file));
        Ok(Self {
            jobs: Some(jobs),
            thread: Some(thread::Builder::new().name(name.into()).spawn(run)?),
        })
    }

    /// Queues `job`. The caller decides how long to wait for its outcome.
    pub fn submit<R: Send + 'static>(
        &self,
        job: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> Receiver<R> {
        let (report, outcome) = mpsc::channel();
        if let Some(jobs) = &self.jobs {
            drop(jobs.send(Box::new(move |file| drop(report.send(job(file))))));
        }
        outcome
    }

    /// Leaves the file open until the process ends, because closing it could hang.
    pub fn abandon(&mut self) {
        std::mem::forget(self.jobs.take());
        self.thread = None;
    }
}

impl<T> Drop for Worker<T> {
    fn drop(&mut self) {
        self.jobs = None;
        drop(self.thread.take().map(JoinHandle::join));
    }
}
