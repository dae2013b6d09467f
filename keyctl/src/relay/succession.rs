//! Keeps the SRTCP indexes that a receiver sees from falling when the key changes.
//!
//! A receiver keeps one replay window for each SSRC, whatever the key (RFC 3711 §3.4), and takes a
//! lower index for a replay. The relay counts per key. So a key's indexes must lie above all that
//! were reserved for the keys which it follows.

use std::collections::{BTreeMap, HashMap, VecDeque};

use mcx_link::{IndexBlock, KeyTag};

use crate::model::KeyChainName;
use crate::problem::Problem;
use crate::store::IndexRequest;

/// Reserves one block for each request, durably. The requests are for different keys.
pub type Reserve<'a> = &'a mut dyn FnMut(&[IndexRequest]) -> Vec<Result<IndexBlock, Problem>>;

/// A key under which the relay protects the RTCP and floor messages that it sends.
pub(super) struct SendingKey {
    /// The relay's key chains that hold it.
    pub chains: Vec<KeyChainName>,
    request: IndexRequest,
    /// The relay needs a block of this length, wherever its counter stands.
    wanted: Option<u32>,
    /// The relay's counter is at least this.
    lowest: u32,
    /// The relay's counter stays below this.
    pub end: u32,
}

impl SendingKey {
    /// A key that the relay has no block for.
    pub fn new(request: IndexRequest) -> Self {
        Self {
            chains: Vec::new(),
            request,
            wanted: Some(request.len),
            lowest: 0,
            end: 0,
        }
    }

    /// Notes that the relay needs at least `len` more indexes.
    pub fn want(&mut self, len: u32) {
        self.wanted = Some(len.max(IndexBlock::USUAL_LEN));
    }

    /// Whether the relay needs a block that it has not got.
    pub fn is_waiting(&self) -> bool {
        self.wanted.is_some()
    }

    /// The block that the key needs, if any, to follow keys whose indexes stay below `floor`.
    fn request_above(&self, floor: u32) -> Option<IndexRequest> {
        let must_rise = self.lowest < floor && self.request.has_room_above(floor);
        if !must_rise && self.wanted.is_none() {
            return None;
        }
        Some(IndexRequest {
            len: self.wanted.unwrap_or(IndexBlock::USUAL_LEN),
            above: must_rise.then_some(floor),
            ..self.request
        })
    }

    fn on_block(&mut self, request: &IndexRequest, block: IndexBlock) {
        self.wanted = None;
        self.end = block.end;
        // A relay that is given the block next to its own goes on where it is.
        self.lowest = match request.above {
            Some(_) => block.start,
            None => self.lowest.max(block.first),
        };
    }
}

/// Keys that follow one another towards the same receivers, oldest first.
pub(super) struct Succession {
    /// The indexes of what came before the first key stay below this.
    pub floor: u32,
    pub keys: VecDeque<KeyTag>,
}

/// Reserves the blocks that the keys of `successions` need, and gives the latest of each key.
///
/// A key's request depends on its predecessor's block, so each round takes one key from each
/// succession. There is one round unless two keys of a succession both need a block. A key
/// that gets none does not hold up the others.
pub(super) fn reserve_in_order(
    sending: &mut HashMap<KeyTag, SendingKey>,
    mut successions: Vec<Succession>,
    reserve: Reserve,
    blocks: &mut BTreeMap<KeyTag, IndexBlock>,
) -> Result<(), Problem> {
    let mut outcome = Ok(());
    loop {
        let mut round = BTreeMap::<KeyTag, IndexRequest>::new();
        for succession in &mut successions {
            if let Some(request) = succession.next_request(sending) {
                let shared = round.entry(request.key).or_insert(request);
                shared.above = shared.above.max(request.above);
            }
        }
        if round.is_empty() {
            return outcome;
        }
        let requests: Vec<_> = round.into_values().collect();
        for (request, block) in requests.iter().zip(reserve(&requests)) {
            let block = match block {
                Ok(block) => block,
                Err(problem) => {
                    outcome = Err(problem);
                    continue;
                }
            };
            if let Some(key) = sending.get_mut(&request.key) {
                key.on_block(request, block);
            }
            blocks.insert(request.key, block);
        }
        for succession in &mut successions {
            succession.pass_key(sending);
        }
    }
}

impl Succession {
    /// Passes the keys that need nothing, and gives the request of the first that does.
    fn next_request(&mut self, sending: &HashMap<KeyTag, SendingKey>) -> Option<IndexRequest> {
        loop {
            if let Some(request) = sending[self.keys.front()?].request_above(self.floor) {
                return Some(request);
            }
            self.pass_key(sending);
        }
    }

    fn pass_key(&mut self, sending: &HashMap<KeyTag, SendingKey>) {
        if let Some(key) = self.keys.pop_front() {
            self.floor = sending[&key].end;
        }
    }
}
