"""The bundled plugins. Each uses only the public interface of tbframe."""
