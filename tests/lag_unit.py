"""An FMI 3 unit in C. `python -m tests.lag_unit FOLDER` cross-compiles it for Windows."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy

DESCRIPTION = """<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="3.0" modelName="lag" instantiationToken="lag">
  {kind}
  <ModelVariables>
    <Float64 name="time" valueReference="0" causality="independent" variability="continuous"/>
    <Float64 name="gain" valueReference="1" causality="parameter" variability="fixed"
      start="1 0 0 1"><Dimension start="2"/><Dimension start="2"/></Float64>
    <Float64 name="u" valueReference="2" causality="input"
      start="3"><Dimension start="2"/></Float64>
    <Float64 name="y" valueReference="3" causality="output"><Dimension start="2"/></Float64>
    <Float64 name="x" valueReference="4" causality="output" initial="exact" start="0"/>
    <Float64 name="der(x)" valueReference="5" derivative="4"/>
    <Int32 name="gear" valueReference="6" causality="input" start="0"/>
    <Int32 name="shown" valueReference="7" causality="output"/>
  </ModelVariables>
  <ModelStructure>
    <Output valueReference="3"/><Output valueReference="4"/><Output valueReference="7"/>
    <ContinuousStateDerivative valueReference="5"/>
    <InitialUnknown valueReference="3"/><InitialUnknown valueReference="5"/>
    <InitialUnknown valueReference="7"/>
  </ModelStructure>
</fmiModelDescription>
"""
KINDS = {
    "free": '<CoSimulation modelIdentifier="lag" canHandleVariableCommunicationStepSize="true"/>',
    "fixed": '<CoSimulation modelIdentifier="lag"/>',
    "exchange": '<ModelExchange modelIdentifier="lag"/>',
}
# y = gain u, and x' = u[1] - x. It reports an error if gain[1,1] is negative.
SOURCE = r"""
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
typedef struct { double gain[4], u[2], x; int gear; } Unit;
static void note(char *word) { FILE *log = fopen(LOG, "a"); fputs(word, log); fclose(log); }
static Unit *make(void) {
  Unit *m = malloc(sizeof *m); *m = (Unit){{1, 0, 0, 1}, {3, 3}, 0, 0}; note("made\n"); return m;
}
Unit *fmi3InstantiateCoSimulation(void) { return make(); }
Unit *fmi3InstantiateModelExchange(void) { return make(); }
void fmi3FreeInstance(Unit *m) { free(m); note("freed\n"); }
int fmi3ExitInitializationMode(Unit *m) { return m->gain[0] < 0 ? 3 : 0; }
int fmi3SetFloat64(Unit *m, unsigned *reference, size_t one, double *values, size_t count) {
  if (count != (*reference == 1 ? 4 : 2)) return 3;
  memcpy(*reference == 1 ? m->gain : m->u, values, count * sizeof *values); return 0;
}
int fmi3GetFloat64(Unit *m, unsigned *reference, size_t count, double *values) {
  for (; count--; reference++)
    if (*reference == 4) *values++ = m->x;
    else for (int i = 0; i < 4; i += 2) *values++ = m->gain[i] * m->u[0] + m->gain[i + 1] * m->u[1];
  return 0;
}
int fmi3SetInt32(Unit *m, unsigned *reference, size_t one, int *gear) { m->gear = *gear; return 0; }
int fmi3GetInt32(Unit *m, unsigned *reference, size_t one, int *gear) { *gear = m->gear; return 0; }
int fmi3DoStep(Unit *m, double time, double step) {
  m->x = m->u[0] + (m->x - m->u[0]) * exp(-step); return step > 0 ? 0 : 3;
}
int fmi3SetContinuousStates(Unit *m, double *x) { m->x = *x; return 0; }
int fmi3GetContinuousStates(Unit *m, double *x) { *x = m->x; return 0; }
int fmi3GetContinuousStateDerivatives(Unit *m, double *rate) { *rate = m->u[0] - m->x; return 0; }
int fmi3GetNominalsOfContinuousStates(Unit *m, double *x) { *x = 1; return 0; }
"""


def build(folder, compiler, binary):
    """Writes a unit of each kind. They note their instances in the folder's file `log`."""
    header = (Path(fmpy.__file__).parent / "c-code" / "fmi3Functions.h").read_text()
    names = re.findall(r"#define (fmi3\w+) +fmi3Full", header)
    others = [f"int {name}(void) {{ return 0; }}\n" for name in names if name + "(" not in SOURCE]
    (folder / "lag.c").write_text(SOURCE + "".join(others))
    flags = ["-shared", "-fPIC", f'-DLOG="{folder}/log"', "-o", "lag.bin"]
    subprocess.run([compiler, *flags, "lag.c", "-lm"], cwd=folder, check=True)
    for kind, element in KINDS.items():
        with zipfile.ZipFile(folder / f"{kind}.fmu", "w") as unit:
            unit.writestr("modelDescription.xml", DESCRIPTION.format(kind=element))
            unit.write(folder / "lag.bin", f"binaries/{binary}")


if __name__ == "__main__":
    build(Path(sys.argv[1]), "x86_64-w64-mingw32-gcc", "x86_64-windows/lag.dll")
