project(
  'defer',
  'c',
  'cython',
  meson_version: '>=1.4.0',
  default_options: ['buildtype=release', 'optimization=2', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)
numpy = dependency('numpy')
cc = meson.get_compiler('c')
cython = meson.get_compiler('cython')
libm = cc.find_library('m', required: false)

# Otherwise importing a module turns the GIL on. tests/running/test_threads.py holds them to it.
without_gil = '-Xfreethreading_compatible=True'
checked = get_option('checked') ? 'True' : 'False'
add_project_arguments(
  '-Xboundscheck=' + checked,
  '-Xinitializedcheck=' + checked,
  '-Xwraparound=False',
  '-Xcdivision=True',
  '-Xauto_pickle=False',
  without_gil,
  '--shared=defer._core.cython_runtime',
  language: 'cython',
)

# Fused multiply-adds would move cell faces by a bit between platforms.
c_args = cc.get_supported_arguments('-ffp-contract=off', '-fno-math-errno')
# False alarms in the C that Cython writes.
c_args += cc.get_supported_arguments(
  '-Wno-unused-but-set-variable',
  '-Wno-maybe-uninitialized',
  '-Wno-stringop-overflow',
)
c_args += '-DNPY_NO_DEPRECATED_API=NPY_1_7_API_VERSION'
if host_machine.system() == 'windows'
  # For M_SQRT1_2. Cython defines it only after Python.h has included math.h.
  c_args += '-D_USE_MATH_DEFINES='
endif
if get_option('checked')
  c_args += '-DDEFER_CHECKED'
endif
if get_option('mass_type') == 'double'
  c_args += '-DDEFER_MASS_T=double'
endif
add_project_arguments(c_args, language: 'c')

# Cython's memoryview code, compiled once in place of once a module.
cython_runtime = custom_target(
  output: 'cython_runtime.c',
  command: [cython.cmd_array(), '-3', without_gil, '--generate-shared=@OUTPUT@'],
)
py.extension_module('cython_runtime', cython_runtime, subdir: 'defer/_core', install: true)

# Prints the package's files that match the patterns after the first argument.
list_files = [py, '-c', '''
import pathlib, sys
root = pathlib.Path(sys.argv[1])
paths = [path for pattern in sys.argv[2:] for path in (root / "defer").rglob(pattern)]
print(*sorted(path.relative_to(root).as_posix() for path in paths))
''', meson.current_source_dir()]

vectorising = cc.get_supported_arguments('-O3', '-fno-trapping-math')
if cc.get_id() == 'gcc'
  # Otherwise it unrolls a loop over a vector's 16 lanes, and then fails to vectorise it.
  vectorising += '--param=max-completely-peel-times=8'
endif
vectorised = ['cube', 'flow', 'logistics', 'mixture', 'products', 'training']
foreach source : run_command(list_files, '*.pyx', check: true).stdout().split()
  py.extension_module(
    import('fs').stem(source),
    source,
    c_args: import('fs').stem(source) in vectorised ? vectorising : [],
    dependencies: [numpy, libm],
    subdir: 'defer/_core',
    install: true,
  )
endforeach

py.install_sources(
  run_command(list_files, '*.py', '*.pyi', 'py.typed', check: true).stdout().split(),
  preserve_path: true,
)
