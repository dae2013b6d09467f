//! Many random scenes, on all cores.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::Range;
use std::thread;

use crate::failure::{Failure, Rule};
use crate::play::{explain, play};
use crate::relay::Buffers;
use crate::script::{Ingredient, scene};

const DEFAULT_SCENES: u64 = 1000;

/// What came of some scenes.
#[derive(Default)]
struct Tally {
    frames: usize,
    failures: BTreeMap<(Rule, &'static str), Failures>,
}

/// The scenes that failed in one way.
struct Failures {
    count: u64,
    first_seed: u64,
    first: Failure,
}

impl Tally {
    fn add(&mut self, failures: Failures) {
        let kind = (failures.first.rule, failures.first.cause);
        let Some(known) = self.failures.get_mut(&kind) else {
            self.failures.insert(kind, failures);
            return;
        };
        let count = known.count + failures.count;
        if failures.first_seed < known.first_seed {
            *known = failures;
        }
        known.count = count;
    }
}

fn number(variable: &str) -> Option<u64> {
    let text = std::env::var(variable).ok()?;
    Some(
        text.parse()
            .unwrap_or_else(|_| panic!("{variable} must be a number, not {text:?}")),
    )
}

fn ingredients(variable: &str) -> Option<Vec<Ingredient>> {
    let find = |name: &str| {
        let all = Ingredient::ALL;
        let found = all
            .iter()
            .find(|known| format!("{known:?}").eq_ignore_ascii_case(name));
        *found.unwrap_or_else(|| panic!("{variable} names {name:?}, which is not one of {all:?}"))
    };
    let text = std::env::var(variable).ok()?;
    Some(text.split_terminator(',').map(find).collect())
}

fn play_all(seeds: impl Iterator<Item = u64>, allowed: &[Ingredient]) -> Tally {
    let mut buffers = Buffers::default();
    let mut tally = Tally::default();
    for seed in seeds {
        let outcome = play(&scene(seed, allowed), &mut buffers);
        tally.frames += outcome.frames;
        if let Err(first) = outcome.verdict {
            println!("scene {seed} breaks {:?} ({})", first.rule, first.cause);
            tally.add(Failures {
                count: 1,
                first_seed: seed,
                first,
            });
        }
    }
    tally
}

fn play_on_all_cores(seeds: Range<u64>, allowed: &[Ingredient]) -> Tally {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let mut total = Tally::default();
    thread::scope(|scope| {
        let spawn = |core| {
            let share = seeds.clone().skip(core).step_by(cores);
            scope.spawn(|| play_all(share, allowed))
        };
        let threads: Vec<_> = (0..cores).map(spawn).collect();
        for thread in threads {
            let tally = thread.join().unwrap();
            total.frames += tally.frames;
            tally
                .failures
                .into_values()
                .for_each(|failures| total.add(failures));
        }
    });
    total
}

/// Each of these has a coincidence that fewer than one scene in 100,000 has.
#[test]
fn rare_scenes_break_no_rule() {
    for seed in [
        97_512, 221_269, 491_746, 496_148, 499_341, 507_868, 526_692, 677_184,
    ] {
        let scene = scene(seed, Ingredient::ALL);
        if let Err(failure) = play(&scene, &mut Buffers::default()).verdict {
            panic!("{}", explain(&scene, &failure));
        }
    }
}

#[test]
fn random_scenes_break_no_rule() {
    let seeds = match number("MCX_JUDGE_SEED") {
        Some(seed) => seed..seed + 1,
        None => {
            let first = number("MCX_JUDGE_FIRST").unwrap_or(0);
            first..first + number("MCX_JUDGE_SCENES").unwrap_or(DEFAULT_SCENES)
        }
    };
    let left_out = ingredients("MCX_JUDGE_WITHOUT").unwrap_or_default();
    let mut allowed = ingredients("MCX_JUDGE_ONLY").unwrap_or(Ingredient::ALL.to_vec());
    allowed.retain(|ingredient| !left_out.contains(ingredient));

    let tally = play_on_all_cores(seeds.clone(), &allowed);
    let failed: u64 = tally.failures.values().map(|failures| failures.count).sum();
    let scenes = seeds.end - seeds.start;
    let mut summary = format!(
        "{failed} of {scenes} scenes failed; {} frames were spoken\n",
        tally.frames
    );
    for (
        (rule, cause),
        Failures {
            count,
            first_seed,
            first,
        },
    ) in &tally.failures
    {
        println!("{}", explain(&scene(*first_seed, &allowed), first));
        writeln!(
            summary,
            "{count:>8}  {rule:?} ({cause}), first with MCX_JUDGE_SEED={first_seed}"
        )
        .unwrap();
    }
    assert!(failed == 0, "{summary}");
    assert!(tally.frames > 0 || scenes == 1, "nobody spoke");
    print!("{summary}");
}
