//! Which runs are made, and the order of their faults.
//!
//! `MCX_FAULT_SEEDS` lists seeds, as in `3` or `1-20,77`. `MCX_FAULT_STEPS` is the length of a run.

use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

pub fn seeds() -> Vec<u64> {
    let text = std::env::var("MCX_FAULT_SEEDS").unwrap_or("1".into());
    let number = |text: &str| text.trim().parse::<u64>().expect("MCX_FAULT_SEEDS");
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        number(first)..=number(last)
    };
    text.split(',').flat_map(range).collect()
}

/// The faults of one run. They are dealt like cards, so each comes once before any comes again,
/// and by default the deck is dealt once.
pub fn deal<T: Copy>(seed: u64, deck: &[T]) -> Vec<T> {
    let steps = std::env::var("MCX_FAULT_STEPS");
    let steps = steps.map_or(deck.len(), |text| text.parse().expect("MCX_FAULT_STEPS"));
    let mut rng = StdRng::seed_from_u64(seed);
    let mut faults = Vec::new();
    while faults.len() < steps {
        let mut deck = deck.to_vec();
        deck.shuffle(&mut rng);
        faults.append(&mut deck);
    }
    faults.truncate(steps);
    faults
}
