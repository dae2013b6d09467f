//! Group documents, found by any spelling of their group and of its members.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use mcx_documents::gms::Member;

use crate::model::{GroupRecord, Uri};

/// A group's document, with an index of its members.
pub struct Document {
    pub record: Arc<GroupRecord>,
    /// The members whose URIs differ from their stems, by those stems.
    odd_members: HashMap<Uri, Vec<Uri>>,
}

impl Document {
    pub fn new(record: Arc<GroupRecord>) -> Self {
        let mut odd_members = HashMap::<Uri, Vec<Uri>>::new();
        for member in record.members.keys().flat_map(|name| name.parse::<Uri>()) {
            let stem = member.stem();
            if stem != member {
                odd_members.entry(stem).or_default().push(member);
            }
        }
        Self {
            record,
            odd_members,
        }
    }

    /// The rights of `user`, if it is a member. An entry with its exact spelling comes first.
    pub fn member(&self, user: &Uri) -> Option<Member> {
        let stem = user.stem();
        let odd = self.odd_members.get(&stem).into_iter().flatten();
        let mut names = [user, &stem]
            .into_iter()
            .chain(odd.filter(|odd| odd.matches(user)));
        names.find_map(|name| self.record.members.get(name.as_str()).copied())
    }
}

/// All group documents. Each keeps the spelling that it is stored under, and release 0.1.0 may have
/// stored one group under several.
#[derive(Default)]
pub struct Groups {
    by_stem: HashMap<Uri, BTreeMap<Uri, Document>>,
    count: usize,
}

impl Groups {
    pub fn len(&self) -> usize {
        self.count
    }

    /// The document with exactly this spelling, or else the first that matches.
    pub fn get(&self, group: &Uri) -> Option<&Document> {
        let documents = self.by_stem.get(&group.stem())?;
        let matching = || documents.iter().find(|(uri, _)| uri.matches(group));
        documents.get(group).or_else(|| Some(matching()?.1))
    }

    /// In no order.
    pub fn iter(&self) -> impl Iterator<Item = (&Uri, &Document)> {
        self.by_stem.values().flatten()
    }

    /// The names under which the document of `group` is stored.
    pub fn spellings(&self, group: &Uri) -> Vec<Uri> {
        let documents = self.by_stem.get(&group.stem()).into_iter().flatten();
        let names = documents
            .map(|(uri, _)| uri)
            .filter(|uri| uri.matches(group));
        names.cloned().collect()
    }

    /// Sets or removes the record with exactly this name, and returns the one that it had.
    pub(super) fn set(
        &mut self,
        uri: &Uri,
        record: Option<Arc<GroupRecord>>,
    ) -> Option<Arc<GroupRecord>> {
        let stem = uri.stem();
        let documents = self.by_stem.entry(stem.clone()).or_default();
        self.count -= documents.len();
        let old = match record {
            Some(record) => documents.insert(uri.clone(), Document::new(record)),
            None => documents.remove(uri),
        };
        self.count += documents.len();
        if documents.is_empty() {
            self.by_stem.remove(&stem);
        }
        old.map(|document| document.record)
    }
}
