//! Which pages of the table the file may lack, so that a save need not read all of either.
//!
//! A worker flags a page just before it changes a record, and a save can come in between. So each
//! flagged page is looked at in two saves: the first writes it, and the second compares it.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

/// In bytes.
pub(super) const PAGE_LEN: usize = 4096;
pub(super) const PAGE_WORDS: usize = PAGE_LEN / size_of::<u64>();

const SAVED: u8 = 0;
const IN_DOUBT: u8 = 1;
const CHANGED: u8 = 2;

/// A flag for each page. They lie in the table's memory, so the next relay saves what this one left.
#[derive(Clone, Copy)]
pub(super) struct PageFlags<'a>(pub &'a [AtomicU8]);

impl PageFlags<'_> {
    /// Flags the page that has this word of the table.
    #[inline]
    pub fn note_change(self, word: usize) {
        let flag = &self.0[word / PAGE_WORDS];
        // Reading first lets all workers keep the flags in their caches.
        if flag.load(Relaxed) != CHANGED {
            flag.store(CHANGED, Relaxed);
        }
    }

    /// Has the next save compare every page with the file.
    pub fn doubt_all(self) {
        for flag in self.0 {
            flag.fetch_max(IN_DOUBT, Relaxed);
        }
    }

    /// Has the next save write every page.
    pub fn change_all(self) {
        self.0.iter().for_each(|flag| flag.store(CHANGED, Relaxed));
    }

    /// Gives `save` the number of each flagged page, and whether it is known to have changed.
    pub fn save_each<E>(self, mut save: impl FnMut(usize, bool) -> Result<(), E>) -> Result<(), E> {
        for (page, flag) in self.0.iter().enumerate() {
            let before = flag.load(Relaxed);
            if before != SAVED {
                save(page, before == CHANGED)?;
                // This fails if a worker has flagged the page meanwhile.
                let _ = flag.compare_exchange(before, before - 1, Relaxed, Relaxed);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn saved_pages(flags: PageFlags<'_>) -> Vec<(usize, bool)> {
        let mut pages = Vec::new();
        let note = |page, has_changed| {
            pages.push((page, has_changed));
            Ok::<_, ()>(())
        };
        flags.save_each(note).unwrap();
        pages
    }

    #[test]
    fn a_changed_page_is_written_then_compared_then_left_alone() {
        let flags = PageFlags(&[const { AtomicU8::new(SAVED) }; 3]);
        flags.note_change(2 * PAGE_WORDS - 1);
        assert_eq!(flags.save_each(|_, _| Err("full")), Err("full"));
        assert_eq!(saved_pages(flags), [(1, true)]);
        assert_eq!(saved_pages(flags), [(1, false)]);
        assert_eq!(saved_pages(flags), []);
    }

    #[test]
    fn a_change_during_the_last_look_is_saved_next_time() {
        let flags = PageFlags(&[const { AtomicU8::new(SAVED) }; 2]);
        flags.doubt_all();
        let change_first = |_, _| {
            flags.note_change(0);
            Ok::<_, ()>(())
        };
        flags.save_each(change_first).unwrap();
        assert_eq!(saved_pages(flags), [(0, true)]);
    }
}
