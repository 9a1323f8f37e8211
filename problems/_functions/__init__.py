"""The formulas, a file for each source. Each file ends with the table of its families."""

from problems._functions import al_bayati, mgh_fixed, mgh_scalable, multistep, sun

MGH = (*mgh_fixed.FAMILIES, *mgh_scalable.FAMILIES)
FAMILIES = {
    family.name: family
    for family in (*MGH, *al_bayati.FAMILIES, *sun.FAMILIES, *multistep.FAMILIES)
}
