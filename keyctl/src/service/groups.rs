//! The list of groups whose documents are held.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use serde::Serialize;
use utoipa::ToSchema;

use super::Service;
use super::page::page;
use crate::model::{GroupRecord, Uri};
use crate::plan::View;
use crate::problem::Problem;

#[derive(Serialize, ToSchema)]
pub struct GroupPage {
    groups: Vec<GroupSummary>,
    next: Option<Uri>,
}

#[derive(Serialize, ToSchema)]
struct GroupSummary {
    uri: Uri,
    name: Option<String>,
    /// The version of the document, if it came in a notification.
    etag: Option<String>,
    member_count: usize,
    max_participants: Option<u32>,
    disabled: bool,
    /// It joins other groups into one for a time.
    temporary: bool,
}

impl GroupSummary {
    fn new(uri: &Uri, record: &GroupRecord) -> Self {
        Self {
            uri: uri.clone(),
            name: record.name.clone(),
            etag: record.etag.clone(),
            member_count: record.members.len(),
            max_participants: record.max_participants,
            disabled: record.disabled,
            temporary: record.constituents.is_some(),
        }
    }
}

/// One page of the groups, in the order of their URIs.
pub async fn list_groups(
    service: &Service,
    after: Option<String>,
    limit: Option<usize>,
) -> Result<GroupPage, Problem> {
    let read = move |view: View| {
        let groups = view.state.groups();
        let later =
            (groups.iter().map(|(uri, _)| uri)).filter(|uri| Some(uri.as_str()) > after.as_deref());
        // A heap sorts only as many as the page takes.
        let mut heap: BinaryHeap<_> = later.map(Reverse).collect();
        let summaries = std::iter::from_fn(|| {
            let Reverse(uri) = heap.pop()?;
            Some(GroupSummary::new(uri, &groups.get(uri)?.record))
        });
        page(summaries, limit)
    };
    let page = service.engine.read(read).await?;
    Ok(GroupPage {
        next: page.continues_after().map(|group| group.uri.clone()),
        groups: page.items,
    })
}
