"""Reading an SBML or Antimony file with libsbml. Formulas keep the file's symbols and units."""
