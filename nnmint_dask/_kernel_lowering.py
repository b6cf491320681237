"""numba's lowering, made to write less code for LLVM to remove again.

By itself, numba counts a reference to every array of a tuple whenever that is passed on, unpacked
or sliced, and copies an array's whole description to reach one element. That is an eighth of the
first run after installing. The references that LLVM leaves also slow small problems by a tenth.
"""

from functools import cached_property
from typing import Any

from numba.core import cgutils, compiler, ir, lowering, typed_passes, types
from numba.core.compiler_machinery import register_pass
from numba.np.arrayobj import fix_integer_index, load_item, store_item


class _Lower(lowering.Lower):
    context: Any

    def lower_inst(self, inst: Any) -> None:
        """Count no references to the arguments' memory, which the caller keeps alive."""
        if isinstance(inst, ir.Del) and inst.value not in self._owners:
            return
        counts = self.context.enable_nrt
        if isinstance(inst, ir.Assign) and inst.target.name not in self._owners:
            self.context.enable_nrt = counts and not self._is_alias(inst.value)
        super().lower_inst(inst)
        self.context.enable_nrt = counts

    @cached_property
    def _owners(self) -> set[str]:
        """The variables that may hold other memory than the arguments'."""
        models, owners = self.context.data_model_manager, set[str]()
        assignments = [
            (inst.target.name, self._is_alias(inst.value), {v.name for v in inst.list_vars()})
            for block in self.blocks.values()
            for inst in block.find_insts(ir.Assign)
            if models[self.typeof(inst.target.name)].contains_nrt_meminfo()
        ]
        while True:
            found = {name for name, is_alias, used in assignments if not is_alias or used & owners}
            if found == owners:
                return owners
            owners = found

    def _is_alias(self, value: Any) -> bool:
        """Whether this is an argument, or only packs, unpacks or slices what variables hold."""
        if not isinstance(value, ir.Expr):
            return isinstance(value, ir.Arg | ir.Var)
        if value.op == "call":
            return isinstance(self.typeof(value.func.name), types.NamedTupleClass)
        if value.op not in ("getattr", "exhaust_iter", "getitem", "static_getitem"):
            return bool(value.op == "build_tuple")
        whole = self.typeof(value.value.name)
        if isinstance(whole, types.Array) and (signature := self.fndesc.calltypes.get(value)):
            return isinstance(signature.args[1], types.Integer | types.SliceType)
        return isinstance(whole, types.BaseTuple)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (pointer := self._element(value, index, signature)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        item = load_item(self.context, self.builder, signature.args[0], pointer)
        return self.context.cast(self.builder, item, signature.return_type, resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        if (pointer := self._element(target, index, signature)) is None:
            return super().lower_setitem(target, index, value, signature)
        array, _, kind = signature.args
        item = self.context.cast(self.builder, self._cast_var(value, kind), kind, array.dtype)
        return store_item(self.context, self.builder, array, item, pointer)

    def _element(self, array: Any, index: Any, signature: Any) -> Any:
        """Return the address of `array[index]` if that is one number of a contiguous array."""
        context, builder, kind = self.context, self.builder, self.typeof(array.name)
        given = signature.args[1]
        kinds = getattr(given, "types", [given])  # those of a tuple
        if context.enable_boundscheck or not (
            type(kind) is types.Array
            and (kind.layout, kind.ndim) == ("C", len(kinds))
            and isinstance(kind.dtype, types.Number | types.Boolean)
            and all(isinstance(own, types.Integer) for own in kinds)
        ):
            return None
        model, fields = context.data_model_manager[kind], self.loadvar(array.name)
        shape = cgutils.unpack_tuple(builder, model.get(builder, fields, "shape"))
        places, offset = self._cast_var(index, given), None
        places = [places] if given is kinds[0] else cgutils.unpack_tuple(builder, places)
        for own, place, size in zip(kinds, places, shape, strict=True):
            fixed = fix_integer_index(context, builder, own, place, size)
            offset = fixed if offset is None else builder.add(builder.mul(offset, size), fixed)
        return builder.gep(model.get(builder, fields, "data"), [offset])


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "nnmint_lowering"
    lowering_class = _Lower


class TerseCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]
