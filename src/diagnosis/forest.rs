//! Trees that are joined and split at will, and that refuse an edge which would close a cycle.
//!
//! These are Sleator and Tarjan's link-cut trees: an operation takes amortized logarithmic time,
//! however deep the trees are. Each tree is divided into paths that run towards its root, and each
//! path is kept as a splay tree, ordered from its end nearest the root.
//!
//! Walking to the root instead would make the benchmark's chains and bands quadratic.

use super::table::{Id, Table};

/// A vertex has a node while it has a parent. So a root is on no path.
pub(super) struct Forest(Table<Node>);

struct Node {
    /// The node above in the splay tree. At the top of that, the parent of the path's first vertex.
    above: Id,
    /// The nodes below in the splay tree, on each side.
    below: [Option<Id>; 2],
}

/// The side that is nearer the root, and the other.
const NEARER: usize = 0;
const FARTHER: usize = 1;

impl Forest {
    pub(super) const fn new() -> Self {
        Self(Table::new())
    }

    /// Puts the root `child` under `parent`. Returns `false` instead if that would close a cycle.
    pub(super) fn link(&mut self, child: Id, parent: Id) -> bool {
        let is_acyclic = self.root(parent) != child;
        if is_acyclic {
            let (above, below) = (parent, [None; 2]);
            self.0.insert(child, Node { above, below });
        }
        is_acyclic
    }

    /// Takes `child` from its parent, if it has one.
    pub(super) fn cut(&mut self, child: Id) {
        self.splay(child);
        if let Some(Node { above, below }) = self.0.remove(child) {
            below[NEARER].inspect(|&nearer| self.0[nearer].above = above);
        }
    }

    /// Also makes one path of all the vertices on the way, which pays for having passed them.
    pub(super) fn root(&mut self, start: Id) -> Id {
        let (mut vertex, mut passed) = (start, None);
        while self.0.get(vertex).is_some() {
            self.splay(vertex);
            self.0[vertex].below[FARTHER] = passed.replace(vertex);
            vertex = self.0[vertex].above;
        }
        self.splay(start);
        vertex
    }

    /// Brings `vertex` to the top of its splay tree, and about halves the depths of those on the way.
    fn splay(&mut self, vertex: Id) {
        while let Some((above, side)) = self.place(vertex) {
            if let Some((_, upper_side)) = self.place(above) {
                self.rotate(if upper_side == side { above } else { vertex });
            }
            self.rotate(vertex);
        }
    }

    /// The node above `vertex` in its splay tree, and the side of that on which it is.
    fn place(&self, vertex: Id) -> Option<(Id, usize)> {
        let above = self.0.get(vertex)?.above;
        let mut below = self.0.get(above)?.below.iter();
        Some((above, below.position(|&it| it == Some(vertex))?))
    }

    /// Swaps `vertex` with the node above it, and keeps the path's order.
    fn rotate(&mut self, vertex: Id) {
        let (above, side) = self.place(vertex).expect("it is not at the top");
        if let Some((top, upper_side)) = self.place(above) {
            self.0[top].below[upper_side] = Some(vertex);
        }
        let between = self.0[vertex].below[1 - side].replace(above);
        between.inspect(|&between| self.0[between].above = above);
        self.0[above].below[side] = between;
        self.0[vertex].above = core::mem::replace(&mut self.0[above].above, vertex);
    }
}
