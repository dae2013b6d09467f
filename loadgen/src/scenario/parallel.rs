//! Many requests at once, since each waits for the sidecar's disk.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use anyhow::Result;

const THREADS: usize = 16;

/// Starts `work` for each number below `count`, in order, until it fails or returns `false`.
pub fn each(count: usize, work: impl Fn(usize) -> Result<bool> + Sync) -> Result<()> {
    let next = AtomicUsize::new(0);
    let share = || loop {
        let item = next.fetch_add(1, Ordering::Relaxed);
        let result = if item < count { work(item) } else { Ok(false) };
        if !matches!(result, Ok(true)) {
            next.store(count, Ordering::Relaxed);
            return result.map(drop);
        }
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..THREADS.min(count))
            .map(|_| scope.spawn(share))
            .collect();
        (threads.into_iter()).try_for_each(|thread| thread.join().expect("requests do not panic"))
    })
}

/// As [`each`], returning the results in order. `progress` gets how many are done.
pub fn map<T: Send>(
    count: usize,
    progress: &(dyn Fn(usize) + Sync),
    work: impl Fn(usize) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let results = Mutex::new(Vec::new());
    each(count, |item| {
        let result = work(item)?;
        let mut results = results.lock().expect("no holder panics");
        results.push((item, result));
        progress(results.len());
        Ok(true)
    })?;
    let mut results = results.into_inner().expect("no holder panics");
    results.sort_unstable_by_key(|(item, _)| *item);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}
