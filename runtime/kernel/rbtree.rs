// SPDX-License-Identifier: GPL-2.0

//! An ordered map, on the kernel's red-black tree.

use core::cmp::Ordering;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};

use crate::alloc::{Flags, KBox};
use crate::bindings::{self, rb_node};
use crate::error::Result;

/// The links come first, so a pointer to them is one to the node.
#[repr(C)]
struct Node<K, V> {
    links: rb_node,
    key: K,
    value: V,
}

/// A key and its value, in memory that a tree can take over.
pub struct RBTreeNode<K, V>(KBox<Node<K, V>>);

/// The memory for a [`RBTreeNode`].
pub struct RBTreeNodeReservation<K, V>(KBox<MaybeUninit<Node<K, V>>>);

impl<K, V> RBTreeNodeReservation<K, V> {
    /// Allocates it.
    pub fn new(flags: Flags) -> Result<Self> {
        Ok(Self(KBox::new_uninit(flags)?))
    }

    /// Fills it.
    pub fn into_node(self, key: K, value: V) -> RBTreeNode<K, V> {
        let links = rb_node::default();
        RBTreeNode(self.0.write(Node { links, key, value }))
    }
}

impl<K, V> RBTreeNode<K, V> {
    /// Allocates one.
    pub fn new(key: K, value: V, flags: Flags) -> Result<Self> {
        Ok(RBTreeNodeReservation::new(flags)?.into_node(key, value))
    }

    /// Frees it.
    pub fn to_key_value(self) -> (K, V) {
        let node = KBox::into_raw(self.0);
        // SAFETY: The node is moved out once, and its box is then freed as an empty one.
        unsafe {
            let Node { key, value, .. } = node.read();
            drop(KBox::from_raw(node.cast::<MaybeUninit<Node<K, V>>>()));
            (key, value)
        }
    }
}

/// A map from `K` to `V`.
///
/// # Invariants
///
/// Each link in the tree is null, or a [`Node`] from [`KBox::into_raw`] that the tree owns.
pub struct RBTree<K, V> {
    root: bindings::rb_root,
    _nodes: PhantomData<Node<K, V>>,
}

// SAFETY: It owns its keys and values.
unsafe impl<K: Send, V: Send> Send for RBTree<K, V> {}
// SAFETY: Sharing it shares only those.
unsafe impl<K: Sync, V: Sync> Sync for RBTree<K, V> {}

impl<K, V> Default for RBTree<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, V> RBTree<K, V> {
    /// An empty one.
    pub fn new() -> Self {
        Self {
            root: bindings::rb_root::default(),
            _nodes: PhantomData,
        }
    }

    /// Whether it has nothing.
    pub fn is_empty(&self) -> bool {
        self.root.rb_node.is_null()
    }

    /// The leftmost node, or null.
    fn first(&self) -> *mut rb_node {
        let (mut first, mut next) = (ptr::null_mut(), self.root.rb_node);
        // SAFETY: By the invariant, a link is null or valid.
        while let Some(links) = unsafe { next.as_ref() } {
            (first, next) = (next, links.rb_left);
        }
        first
    }

    /// Each key and value, in order.
    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        let next = |node: &NonNull<rb_node>| {
            // SAFETY: Each is a node of the tree, which cannot change while it is borrowed.
            NonNull::new(unsafe { bindings::rb_next(node.as_ptr()) })
        };
        core::iter::successors(NonNull::new(self.first()), next).map(|node| {
            // SAFETY: As above.
            let node = unsafe { node.cast::<Node<K, V>>().as_ref() };
            (&node.key, &node.value)
        })
    }

    /// Each value, in the order of the keys.
    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.iter().map(|(_, value)| value)
    }

    /// At the least key.
    pub fn cursor_front_mut(&mut self) -> Option<CursorMut<'_, K, V>> {
        let first = self.first();
        CursorMut::at(self, first)
    }
}

impl<K: Ord, V> RBTree<K, V> {
    /// The node with the least key that is at least `key`.
    fn lower_bound(&self, key: &K) -> Option<NonNull<Node<K, V>>> {
        let (mut best, mut next) = (None, self.root.rb_node);
        while let Some(at) = NonNull::new(next.cast::<Node<K, V>>()) {
            // SAFETY: By the invariant, it is a valid node.
            let node = unsafe { at.as_ref() };
            match node.key.cmp(key) {
                Ordering::Less => next = node.links.rb_right,
                Ordering::Equal => return Some(at),
                Ordering::Greater => (best, next) = (Some(at), node.links.rb_left),
            }
        }
        best
    }

    fn find(&self, key: &K) -> Option<NonNull<Node<K, V>>> {
        // SAFETY: It is a node of the tree.
        (self.lower_bound(key)).filter(|node| unsafe { node.as_ref() }.key == *key)
    }

    /// The value for `key`.
    pub fn get(&self, key: &K) -> Option<&V> {
        // SAFETY: It is a node of the tree, which is borrowed.
        Some(&unsafe { self.find(key)?.as_ref() }.value)
    }

    /// The value for `key`.
    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        // SAFETY: It is a node of the tree, which is borrowed exclusively.
        Some(&mut unsafe { self.find(key)?.as_mut() }.value)
    }

    /// At the least key that is at least `key`.
    pub fn cursor_lower_bound_mut(&mut self, key: &K) -> Option<CursorMut<'_, K, V>> {
        let node = self.lower_bound(key)?;
        CursorMut::at(self, node.as_ptr().cast())
    }

    /// Takes the node for `key` out, without freeing it.
    pub fn remove_node(&mut self, key: &K) -> Option<RBTreeNode<K, V>> {
        let node = self.find(key)?;
        Some(CursorMut { tree: self, node }.remove_current().1)
    }

    /// Adds `node`, and gives the one that had its key.
    pub fn insert(&mut self, RBTreeNode(node): RBTreeNode<K, V>) -> Option<RBTreeNode<K, V>> {
        let (root, new) = (&raw mut self.root, KBox::into_raw(node));
        // SAFETY: By the invariant each link is null or a valid node, and the tree now owns `new`.
        // Its links are set as C's `rb_link_node` would set them.
        unsafe {
            let (mut parent, mut place) = (ptr::null_mut::<rb_node>(), &raw mut (*root).rb_node);
            while !(*place).is_null() {
                parent = *place;
                place = match (*new).key.cmp(&(*parent.cast::<Node<K, V>>()).key) {
                    Ordering::Less => &raw mut (*parent).rb_left,
                    Ordering::Greater => &raw mut (*parent).rb_right,
                    Ordering::Equal => {
                        bindings::rb_replace_node(parent, new.cast(), root);
                        return Some(RBTreeNode(KBox::from_raw(parent.cast())));
                    }
                };
            }
            (*new).links = rb_node {
                __rb_parent_color: parent as usize,
                ..Default::default()
            };
            *place = new.cast();
            bindings::rb_insert_color(new.cast(), root);
        }
        None
    }

    /// Like [`Self::insert`], with a new node.
    pub fn try_create_and_insert(
        &mut self,
        key: K,
        value: V,
        flags: Flags,
    ) -> Result<Option<RBTreeNode<K, V>>> {
        Ok(self.insert(RBTreeNode::new(key, value, flags)?))
    }
}

impl<K, V> Drop for RBTree<K, V> {
    fn drop(&mut self) {
        while let Some(first) = self.cursor_front_mut() {
            first.remove_current();
        }
    }
}

/// A place in a tree.
///
/// # Invariants
///
/// The node is in the tree.
pub struct CursorMut<'a, K, V> {
    tree: &'a mut RBTree<K, V>,
    node: NonNull<Node<K, V>>,
}

impl<'a, K, V> CursorMut<'a, K, V> {
    /// `node` is null, or in the tree.
    fn at(tree: &'a mut RBTree<K, V>, node: *mut rb_node) -> Option<Self> {
        let node = NonNull::new(node)?.cast();
        Some(Self { tree, node })
    }

    fn next(&self) -> *mut rb_node {
        // SAFETY: By the invariant, the node is in a tree.
        unsafe { bindings::rb_next(self.node.as_ptr().cast()) }
    }

    /// What is here.
    pub fn current(&self) -> (&K, &V) {
        // SAFETY: By the invariant, it is valid while the tree is borrowed.
        let node = unsafe { self.node.as_ref() };
        (&node.key, &node.value)
    }

    /// What is here.
    pub fn current_mut(&mut self) -> (&K, &mut V) {
        // SAFETY: By the invariant, it is valid while the tree is borrowed, which is exclusively.
        let node = unsafe { self.node.as_mut() };
        (&node.key, &mut node.value)
    }

    /// What comes next.
    pub fn peek_next(&self) -> Option<(&K, &V)> {
        // SAFETY: It is null, or a node of the tree.
        let node = unsafe { self.next().cast::<Node<K, V>>().as_ref() }?;
        Some((&node.key, &node.value))
    }

    /// Goes on.
    pub fn move_next(self) -> Option<Self> {
        let next = self.next();
        Self::at(self.tree, next)
    }

    /// Takes this node out, and goes to the next or, from the last, to the one before.
    pub fn remove_current(self) -> (Option<Self>, RBTreeNode<K, V>) {
        let (node, next) = (self.node.as_ptr(), self.next());
        // SAFETY: By the invariant the node is in the tree, which gives it up.
        unsafe {
            let neighbour = if next.is_null() {
                bindings::rb_prev(node.cast())
            } else {
                next
            };
            bindings::rb_erase(node.cast(), &mut self.tree.root);
            (
                Self::at(self.tree, neighbour),
                RBTreeNode(KBox::from_raw(node)),
            )
        }
    }
}
