//! A directed graph whose edges come and go in constant time, and its search for rings.

use core::iter;

use super::table::{Id, Table};
use crate::sys::SystemVec;

/// Edges carry an `E`, and vertices a `V`. A vertex exists for as long as it has an edge.
pub(super) struct Graph<V, E> {
    vertices: Table<Vertex<V>>,
    edges: Table<Edge<E>>,
    searches: u64,
}

/// One end of an edge. Arrays of two are indexed by this.
#[derive(Clone, Copy)]
enum End {
    Source,
    Target,
}

impl End {
    const BOTH: [Self; 2] = [Self::Source, Self::Target];

    fn opposite(self) -> Self {
        match self {
            Self::Source => Self::Target,
            Self::Target => Self::Source,
        }
    }
}

#[derive(Default)]
struct Vertex<V> {
    data: V,
    /// The newest of the edges that start here, and of those that end here.
    newest: [Option<Id>; 2],
    /// The last search whose walk came here, in each direction.
    visited: [u64; 2],
}

struct Edge<E> {
    data: E,
    ends: [Attachment; 2],
}

/// An edge's place in the list of one of its vertices.
#[derive(Clone, Copy)]
struct Attachment {
    vertex: Id,
    newer: Option<Id>,
    older: Option<Id>,
}

impl<V: Default, E> Graph<V, E> {
    pub(super) const fn new() -> Self {
        Self {
            vertices: Table::new(),
            edges: Table::new(),
            searches: 0,
        }
    }

    /// `edge` must not be in the graph.
    pub(super) fn insert(&mut self, edge: Id, source: Id, target: Id, data: E) {
        let ends = [(End::Source, source), (End::Target, target)].map(|(end, vertex)| {
            let older = self.vertices.get_or_default(vertex).newest[end as usize].replace(edge);
            if let Some(older) = older {
                self.edges[older].ends[end as usize].newer = Some(edge);
            }
            Attachment {
                vertex,
                newer: None,
                older,
            }
        });
        self.edges.insert(edge, Edge { data, ends });
    }

    pub(super) fn remove(&mut self, edge: Id) -> Option<E> {
        let Edge { data, ends } = self.edges.remove(edge)?;
        for end in End::BOTH.map(|end| end as usize) {
            let Attachment {
                vertex,
                newer,
                older,
            } = ends[end];
            if let Some(older) = older {
                self.edges[older].ends[end].newer = newer;
            }
            match newer {
                Some(newer) => self.edges[newer].ends[end].older = older,
                None => self.vertices[vertex].newest[end] = older,
            }
            if self.vertices[vertex].newest == [None, None] {
                self.vertices.remove(vertex);
            }
        }
        Some(data)
    }

    /// An edge's source and target, if it is in the graph.
    pub(super) fn ends(&self, edge: Id) -> Option<[Id; 2]> {
        Some(self.edges.get(edge)?.ends.map(|end| end.vertex))
    }

    pub(super) fn edge(&self, edge: Id) -> &E {
        &self.edges[edge].data
    }

    pub(super) fn edge_mut(&mut self, edge: Id) -> &mut E {
        &mut self.edges[edge].data
    }

    pub(super) fn source_of(&self, edge: Id) -> &V {
        &self.vertices[self.vertex_at(edge, End::Source)].data
    }

    pub(super) fn vertex_mut(&mut self, vertex: Id) -> Option<&mut V> {
        Some(&mut self.vertices.get_mut(vertex)?.data)
    }

    /// The edges that start at `vertex`, newest first.
    pub(super) fn edges_from(&self, vertex: Id) -> impl Iterator<Item = Id> {
        let newest = self.vertices.get(vertex);
        let newest = newest.and_then(|vertex| vertex.newest[End::Source as usize]);
        iter::successors(newest, |&edge| self.older(edge, End::Source))
    }

    /// A ring of usable edges that begins with `edge`.
    ///
    /// It walks forwards from the edge and backwards from it, in step, and either walk can show
    /// that there is none. So a new edge at the head or the tail of a long chain costs little.
    pub(super) fn ring_through(
        &mut self,
        edge: Id,
        is_usable: impl Fn(&V, &E) -> bool,
    ) -> Option<SystemVec<Id>> {
        self.searches += 1;
        let [mut forwards, mut backwards] = End::BOTH.map(|from| Walk::new(self, edge, from));
        let mut is_sure = false;
        loop {
            match forwards.step(self, &is_usable) {
                Progress::Walking => {}
                Progress::Closed => return Some(forwards.path),
                Progress::Exhausted => return None,
            }
            if !is_sure {
                match backwards.step(self, &is_usable) {
                    Progress::Walking => {}
                    Progress::Closed => is_sure = true,
                    Progress::Exhausted => return None,
                }
            }
        }
    }

    fn vertex_at(&self, edge: Id, end: End) -> Id {
        self.edges[edge].ends[end as usize].vertex
    }

    fn older(&self, edge: Id, end: End) -> Option<Id> {
        self.edges[edge].ends[end as usize].older
    }
}

/// A depth-first walk that crosses each edge starting at its `from` end.
struct Walk {
    from: End,
    goal: Id,
    path: SystemVec<Id>,
    /// The edge to try next, or `None` to go back.
    next: Option<Id>,
}

enum Progress {
    Walking,
    Closed,
    Exhausted,
}

impl Walk {
    fn new<V: Default, E>(graph: &Graph<V, E>, first: Id, from: End) -> Self {
        Self {
            from,
            goal: graph.vertex_at(first, from),
            path: SystemVec::new(),
            next: Some(first),
        }
    }

    fn step<V: Default, E>(
        &mut self,
        graph: &mut Graph<V, E>,
        is_usable: impl Fn(&V, &E) -> bool,
    ) -> Progress {
        let tried = match self.next {
            Some(edge) if is_usable(graph.source_of(edge), graph.edge(edge)) => {
                let reached = graph.vertex_at(edge, self.from.opposite());
                if reached == self.goal {
                    self.path.push(edge);
                    return Progress::Closed;
                }
                let vertex = &mut graph.vertices[reached];
                if vertex.visited[self.from as usize] != graph.searches {
                    vertex.visited[self.from as usize] = graph.searches;
                    self.path.push(edge);
                    self.next = vertex.newest[self.from as usize];
                    return Progress::Walking;
                }
                edge
            }
            Some(edge) => edge,
            None => self.path.pop().expect("the walk ends with its first edge"),
        };
        if self.path.is_empty() {
            return Progress::Exhausted;
        }
        self.next = graph.older(tried, self.from);
        Progress::Walking
    }
}
