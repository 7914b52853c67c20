//! The notation in which `api/` lists the released items.

/// Stands for an argument or a result of any type, in code that is compiled and never run.
pub fn any<T>() -> T {
    unreachable!()
}

/// Implements each released trait, as a user's type might.
pub struct Stub;

/// Turns declarations into code that compiles only while the real items still match them.
///
/// They read as Rust without parameter names and bodies, with these additions:
///
/// - `dyn Trait` as a result stands for `impl Trait`, and `_` for a type that has no public name.
/// - `struct T { a: A, .. }` has private fields too, and `open enum` is `#[non_exhaustive]`.
/// - `traits T: A, B;` says that `T` implements `A` and `B`.
macro_rules! released {
    () => {};
    (const $name:ident: $type:ty; $($rest:tt)*) => {
        released!(@within () { let _: $type = $name; });
        released!($($rest)*);
    };
    (type $alias:ty = $type:ty; $($rest:tt)*) => {
        released!(@within () { let _: $type = $crate::declare::any::<$alias>(); });
        released!($($rest)*);
    };
    (fn $name:ident $arguments:tt $(-> $result:ty)?; $($rest:tt)*) => {
        released!(@within () { released!(@call $name, $arguments $($result)?); });
        released!($($rest)*);
    };
    (struct $name:ident $fields:tt; $($rest:tt)*) => {
        released!(@within () { released!(@build [$name] $fields); });
        released!($($rest)*);
    };
    (struct $type:ty { $($field:ident: $of:ty,)* .. } $($rest:tt)*) => {
        released!(@within $type { $(let _: &$of = &$crate::declare::any::<&Self>().$field;)* });
        released!($($rest)*);
    };
    (struct $type:ty { $($fields:tt)* } $($rest:tt)*) => {
        released!(@within $type { released!(@build [Self] { $($fields)* }); });
        released!($($rest)*);
    };
    (enum $type:ty { $($name:ident $(($($tuple:tt)*))? $({$($named:tt)*})?),* $(,)? } $($rest:tt)*) => {
        released!(@within $type { let ($(Self::$name { .. })|*) = $crate::declare::any::<Self>(); });
        released!(open enum $type { $($name $(($($tuple)*))? $({$($named)*})?),* } $($rest)*);
    };
    (open enum $type:ty { $($name:ident $(($($tuple:tt)*))? $({$($named:tt)*})?),* $(,)? } $($rest:tt)*) => {
        released!(@within $type {
            $(released!(@build [Self::$name] $(($($tuple)*))? $({$($named)*})?);)*
        });
        released!($($rest)*);
    };
    (traits $type:ty: $($bound:path),*; $($rest:tt)*) => {
        released!(@within $type {
            fn implements<T>() where $(T: $bound),* {}
            implements::<Self>();
        });
        released!($($rest)*);
    };
    (impl $type:ty {
        $(const $constant:ident: $of:ty;)*
        $(fn $name:ident $arguments:tt $(-> $result:ty)?;)*
    } $($rest:tt)*) => {
        released!(@within $type {
            $(let _: $of = Self::$constant;)*
            $(released!(@call Self::$name, $arguments $($result)?);)*
        });
        released!($($rest)*);
    };

    // Compiles `$body` with `Self` standing for `$type`.
    (@within $type:ty $body:block) => {
        const _: () = {
            trait Within {
                fn check();
            }
            impl Within for $type {
                fn check() $body
            }
        };
    };
    (@call $function:expr, ($($argument:ty),*)) => {
        released!(@call $function, ($($argument),*) ())
    };
    (@call $function:expr, ($($argument:ty),*) $result:ty) => {
        let _: Box<$result> = Box::new($function($($crate::declare::any::<$argument>()),*));
    };
    (@build [$($path:tt)*] $(($($of:ty),*))?) => {
        let _ = $($path)* $(($($crate::declare::any::<$of>()),*))?;
    };
    (@build [$($path:tt)*] { $($field:ident: $of:ty),* $(,)? }) => {
        let _ = $($path)* { $($field: $crate::declare::any::<$of>()),* };
    };
}
