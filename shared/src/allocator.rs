//! The agents' allocator: mimalloc, with a worker's latest freed blocks kept for its next use.
//!
//! mimalloc goes through a whole page of blocks before it reuses one, so under load nearly each
//! allocation misses the processor's caches. The block that was freed last is still in them, which
//! saves about 4% of a request's cost. jemalloc works that way too, but measured slower than either.
//!
//! This is the only module with `unsafe` code, which an allocator cannot do without.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr;

use mimalloc::MiMalloc;

/// The alignment of a block that may be kept, and the size of the smallest.
const ALIGNMENT: usize = 16;
/// The size of the largest.
const LARGEST: usize = 16 * 1024;
/// The most blocks and bytes that are kept of each size. That is under 10 MB in all.
const MOST_BLOCKS: usize = 256;
const MOST_BYTES: usize = 512 * 1024;

/// The free blocks of one size. They are listed apart, as reading a link out of each would often miss
/// the caches.
struct Stack {
    blocks: &'static [Cell<*mut u8>],
    count: Cell<usize>,
}

impl Stack {
    fn with<T>(class: Class, act: impl FnOnce(&Self) -> Option<T>) -> Option<T> {
        act(STACKS.get().get(class.index)?)
    }

    fn pop(&self) -> Option<*mut u8> {
        self.count.set(self.count.get().checked_sub(1)?);
        self.blocks.get(self.count.get()).map(Cell::get)
    }

    /// `None` if it is full.
    fn push(&self, block: *mut u8) -> Option<()> {
        self.blocks.get(self.count.get())?.set(block);
        self.count.set(self.count.get() + 1);
        Some(())
    }
}

thread_local! {
    // With no destructor, this neither allocates nor ever becomes unavailable.
    static STACKS: Cell<&'static [Stack]> = const { Cell::new(&[]) };
}

/// Has this thread keep blocks from now on. They are lost if it ends, so only workers do.
pub(crate) fn keep_freed_blocks() {
    let mut classes: Vec<_> = (1..=LARGEST).step_by(ALIGNMENT).map(Class::of_size).collect();
    classes.dedup();
    let stack = |class: Class| Stack {
        blocks: vec![Cell::new(ptr::null_mut()); MOST_BLOCKS.min(MOST_BYTES / class.size)].leak(),
        count: Cell::new(0),
    };
    STACKS.set(Vec::from_iter(classes.into_iter().map(stack)).leak());
}

/// A size that smaller requests are rounded up to.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Class {
    index: usize,
    size: usize,
}

impl Class {
    fn of(layout: Layout) -> Option<Self> {
        let is_kept = (1..=LARGEST).contains(&layout.size()) && layout.align() <= ALIGNMENT;
        is_kept.then(|| Self::of_size(layout.size()))
    }

    /// Sizes go up in steps of 16 to 128, and then in four steps to each doubling. Those are
    /// mimalloc's sizes too, so the rounding wastes nothing more.
    fn of_size(size: usize) -> Self {
        let doublings = (((size - 1) | 127).ilog2() - 6) as usize;
        let step = ALIGNMENT << doublings;
        let steps = (size - 1) / step;
        Self { index: 4 * doublings + steps, size: (steps + 1) * step }
    }

    fn layout(self) -> Layout {
        // SAFETY: the alignment is a power of two, and the size at most `LARGEST`.
        unsafe { Layout::from_size_align_unchecked(self.size, ALIGNMENT) }
    }
}

/// For use as the `#[global_allocator]`.
pub struct Allocator;

// SAFETY: a layout that has a class always gets a mimalloc block of that class's layout, which is
// large and aligned enough for it. So any block on a stack suits any layout of its
// class. A stack owns its blocks, and only its thread uses it. mimalloc takes a block back from any
// thread. Every other layout goes straight to mimalloc.
unsafe impl GlobalAlloc for Allocator {
    // Inlining these makes a program 7% larger, and measured no faster.
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(class) = Class::of(layout) else { return unsafe { MiMalloc.alloc(layout) } };
        Stack::with(class, Stack::pop).unwrap_or_else(|| unsafe { MiMalloc.alloc(class.layout()) })
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let Some(class) = Class::of(layout) else {
            return unsafe { MiMalloc.dealloc(block, layout) };
        };
        if Stack::with(class, |stack| stack.push(block)).is_none() {
            unsafe { MiMalloc.dealloc(block, class.layout()) }
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { MiMalloc.alloc_zeroed(Class::of(layout).map_or(layout, Class::layout)) }
    }

    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises that this is a valid layout.
        let new = unsafe { Layout::from_size_align_unchecked(size, old.align()) };
        match (Class::of(old), Class::of(new)) {
            (None, None) => unsafe { MiMalloc.realloc(block, old, size) },
            (from, to) if from == to => block,
            _ => unsafe {
                let moved = self.alloc(new);
                if !moved.is_null() {
                    ptr::copy_nonoverlapping(block, moved, size.min(old.size()));
                    self.dealloc(block, old);
                }
                moved
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn each_size_has_the_least_class_that_holds_it_and_the_classes_count_up() {
        let mut last = Class { index: 0, size: ALIGNMENT };
        for size in 1..=LARGEST {
            let class = Class::of_size(size);
            assert!(class.size >= size && class.size.is_multiple_of(ALIGNMENT), "{size}");
            let index = last.index + usize::from(size > last.size);
            assert!(class.index == index && (size > last.size || class == last), "{size}");
            last = class;
        }
        assert_eq!(last.size, LARGEST);
    }

    #[test]
    fn the_last_block_freed_is_the_next_given_and_only_so_many_are_kept() {
        keep_freed_blocks();
        let layout = Layout::new::<[u8; LARGEST]>();
        let most = MOST_BYTES / LARGEST;
        let blocks: Vec<_> = (0..2 * most).map(|_| unsafe { Allocator.alloc(layout) }).collect();
        blocks.iter().for_each(|block| unsafe { Allocator.dealloc(*block, layout) });
        assert_eq!(unsafe { Allocator.alloc(layout) }, blocks[most - 1]);
    }

    #[test]
    fn blocks_are_aligned_and_keep_their_bytes_whatever_is_done_to_others() {
        keep_freed_blocks();
        let mut rng = StdRng::seed_from_u64(1);
        let mut live: Vec<(*mut u8, Layout, u8)> = Vec::new();
        let holds = |block: *mut u8, size, mark| {
            unsafe { std::slice::from_raw_parts(block, size) }.iter().all(|byte| *byte == mark)
        };
        for mark in (1..=u8::MAX).cycle().take(20_000) {
            let most = 1 << rng.random_range(0..17);
            let size = rng.random_range(1..=most);
            let (block, layout) = if live.len() < 100 {
                let layout = Layout::from_size_align(size, 1 << rng.random_range(0..8)).unwrap();
                let is_zeroed = rng.random();
                let give = if is_zeroed { Allocator::alloc_zeroed } else { Allocator::alloc };
                let block = unsafe { give(&Allocator, layout) };
                assert!(!is_zeroed || holds(block, size, 0));
                (block, layout)
            } else {
                let (block, old, old_mark) = live.swap_remove(rng.random_range(0..live.len()));
                assert!(holds(block, old.size(), old_mark));
                if rng.random() {
                    unsafe { Allocator.dealloc(block, old) };
                    continue;
                }
                let moved = unsafe { Allocator.realloc(block, old, size) };
                assert!(holds(moved, size.min(old.size()), old_mark));
                (moved, Layout::from_size_align(size, old.align()).unwrap())
            };
            assert!(block.addr().is_multiple_of(layout.align()));
            unsafe { block.write_bytes(mark, size) };
            live.push((block, layout, mark));
        }
    }
}
